// Package crypt encrypts a disk.FS. The result behaves as the disk under it does,
// in a power loss too, except that rot is a disk.DamageError. The names of files
// and their sizes are not hidden. docs/encryption.md has the format.
package crypt

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// Key is what the keys of a directory's files are derived from.
type Key [32]byte

// New returns the files of base that are encrypted with key. A file that is
// being written must be open only once.
func New(base disk.FS, key Key) disk.FS { return &encrypted{base, key} }

type encrypted struct {
	disk.FS
	key Key
}

// owner returns the name that a file's key is bound to: the one that it has, or
// is about to be given.
func owner(name string) string {
	if final, ok := strings.CutSuffix(name, disk.TempSuffix); ok {
		return owner(final)
	}
	return path.Clean(name)
}

func newAEAD(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}

// pages opens a file of the disk underneath.
func (e *encrypted) pages(name string, open func(string) (disk.File, error)) (pages, error) {
	raw, err := open(name)
	return pages{raw, e.key.Cipher("fluidfs file " + owner(name))}, err
}

func (e *encrypted) Create(name string) (disk.File, error) {
	if name == disk.BallastName {
		return e.FS.Create(name)
	}
	// If the file were emptied instead, a power loss could leave its old
	// checkpoints with new blocks.
	if err := e.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	p, err := e.pages(name, e.FS.Create)
	if err != nil {
		return nil, err
	}
	// The slots get their space now, so that a sync needs none.
	if _, err := p.raw.WriteAt(make([]byte, slots*pageBytes), 0); err != nil {
		return nil, errors.Join(err, p.raw.Close(), e.Remove(name))
	}
	return &file{name: name, pages: p, dirty: true, settled: true, durable: checkpoint{serial: none, copy: new(page)}, tailNumber: none}, nil
}

func (e *encrypted) Open(name string) (disk.File, error) {
	if name == disk.BallastName {
		return e.FS.Open(name)
	}
	p, err := e.pages(name, e.FS.Open)
	if err != nil {
		return nil, err
	}
	f := &file{name: name, pages: p, dirty: true, tailNumber: none}
	if err := f.load(); err != nil {
		return nil, errors.Join(err, p.raw.Close())
	}
	return f, nil
}

// Rename has to copy a file that gets another key. A crash may then leave it
// under both names.
func (e *encrypted) Rename(from, to string) error {
	if owner(from) == owner(to) {
		return e.FS.Rename(from, to)
	}
	if err := copyFile(e, to, e, from); err != nil {
		return err
	}
	return e.Remove(from)
}

func (e *encrypted) List(dir string) ([]string, error) {
	names, err := e.FS.List(dir)
	if path.Clean(dir) == "." {
		names = slices.DeleteFunc(names, func(name string) bool { return owner(name) == HeaderName })
	}
	return names, err
}

// copyFile replaces a file with a copy of another, atomically and durably.
func copyFile(toFS disk.FS, to string, fromFS disk.FS, from string) (err error) {
	source, err := fromFS.Open(from)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.Close()) }()
	size, err := source.Size()
	if err != nil {
		return err
	}
	return disk.Replace(toFS, to, func(f disk.File) error {
		buf := make([]byte, min(size+1, batchPages*blockBytes))
		_, err := io.CopyBuffer(io.NewOffsetWriter(f, 0), io.NewSectionReader(source, 0, size), buf)
		return err
	})
}
