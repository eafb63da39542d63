package meta

import (
	"encoding/binary"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Ending is how an inode lost a name.
type Ending uint8

// The endings. Their numbers are part of the stored format.
const (
	Deleted  Ending = iota
	Replaced        // another was renamed to it
	Moved           // it was renamed
)

// Tenure is the time for which an inode had a name that it has lost. The tenures of a
// name tie an editor's saves together, and those of a directory say what it once held.
// Readers also get one, with no end, for a name that the inode still has.
type Tenure struct {
	Link
	Type         uint32
	Since, Until time.Time // by the clocks of the nodes that gave and took the name
	By           OpID      // the op that took it
	Ending       Ending
	DirMtime     time.Time // of its directory, just before

	index uint64 // of its end in the log
}

// Ended reports whether the inode has lost the name.
func (r Tenure) Ended() bool { return !r.Until.IsZero() }

func (e Entry) tenure(dir Ino) Tenure {
	return Tenure{Link: linkOf(e.Ino, dir, e.Name), Type: e.Type, Since: time.Unix(0, e.since)}
}

// in returns the container that has the inode.
func (r Tenure) in() ident.Container { return Entry{Ino: r.Ino}.In(r.Dir) }

// tenuresOf is the prefix of the tenures of a name. They follow in the order of their ends.
func tenuresOf(dir Ino, name string) []byte { return append(tenures.named(name, uint64(dir)), 0) }

func appendTime(key []byte, at time.Time) []byte {
	return binary.BigEndian.AppendUint64(key, uint64(max(at.UnixNano(), 0)))
}

// tenureTailBytes is what a key has after its name.
const tenureTailBytes = 1 + 4*8

func (r *Tenure) key() []byte {
	key := append(make([]byte, 0, 9+len(r.Name)+tenureTailBytes), byte(tenures))
	key = append(append(binary.BigEndian.AppendUint64(key, uint64(r.Dir)), r.Name...), 0)
	key = appendTime(key, r.Until)
	for _, n := range [...]uint64{uint64(r.By.Origin), r.By.Seq, uint64(r.Ino)} {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return key
}

func (r *Tenure) code(c *codec.Codec) {
	codec.Uint(c, &r.Type)
	codec.Uint(c, &r.Ending)
	c.Time(&r.Since)
	c.Time(&r.DirMtime)
	codec.Uint(c, &r.index)
}

func decodeTenure(key, value []byte) (r Tenure, err error) {
	name, tail := key[9:len(key)-tenureTailBytes], key[len(key)-tenureTailBytes:]
	r.Link = linkOf(Ino(keyNumber(tail, 3)), Ino(keyNumber(key, 0)), string(name))
	r.Until = time.Unix(0, int64(keyNumber(tail, 0)))
	r.By = OpID{ident.Node(keyNumber(tail, 1)), keyNumber(tail, 2)}
	err = decode(key, value, r.code)
	return r, err
}

// endTenure records that an entry is being taken from a directory. A strong node's view
// does without: those who read the past there wait for the commit.
func (t *txn) endTenure(dir *Inode, e Entry) {
	if t.index == 0 && !t.eventual {
		return
	}
	r := e.tenure(dir.Ino)
	r.Until, r.By, r.DirMtime, r.index = t.now, t.id, dir.Mtime, t.index
	for _, other := range t.ended {
		if other.Dir == r.Dir {
			r.DirMtime = other.DirMtime
		}
	}
	t.put(r.key(), r.code)
	if len(t.ended) < maxEnded {
		t.ended = append(t.ended, r)
	}
}

// maxEnded is enough for any rename. Only a merge of directories takes more names.
const maxEnded = 8

// succeed tells the tenures that the op has ended of a name that it gives.
func (t *txn) succeed(at Link) {
	for i := range t.ended {
		switch r := &t.ended[i]; {
		case r.Ino == at.Ino:
			r.Ending = Moved
			t.put(r.key(), r.code)
		case r.Ending == Deleted && r.Dir == at.Dir && r.Name == at.Name:
			r.Ending = Replaced
			t.put(r.key(), r.code)
		}
	}
}
