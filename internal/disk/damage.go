package disk

import (
	"crypto/rand"
	"errors"
	"fmt"
)

// DamageError is from an FS that checks what it reads. ReadAt has then returned
// the bytes before From.
type DamageError struct {
	Name     string
	From, To int64
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("bytes %d to %d of file %q are damaged: restore the data directory from a backup, or join the cluster afresh with an empty one",
		e.From, e.To, e.Name)
}

// PastDamage is for a user that has checksums of its own on every byte, and
// makes do without the bad ones. What is known to be damaged reads as noise,
// which nobody can have prepared to pass those checksums.
func PastDamage(fs FS) FS { return pastDamage{fs} }

type pastDamage struct{ FS }

func (d pastDamage) Create(name string) (File, error) { return readingPast(d.FS.Create(name)) }
func (d pastDamage) Open(name string) (File, error)   { return readingPast(d.FS.Open(name)) }

func readingPast(f File, err error) (File, error) {
	if err != nil {
		return nil, err
	}
	return pastDamageFile{f}, nil
}

type pastDamageFile struct{ File }

func (f pastDamageFile) ReadAt(p []byte, off int64) (int, error) {
	for done := 0; ; {
		n, err := f.File.ReadAt(p[done:], off+int64(done))
		damage, ok := errors.AsType[*DamageError](err)
		if !ok {
			return done + n, err
		}
		noise := p[done+n : min(int64(len(p)), damage.To-off)]
		_, _ = rand.Read(noise) // it never fails
		if done += n + len(noise); done == len(p) {
			return done, nil
		}
	}
}
