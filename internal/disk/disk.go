// Package disk is the seam between a node and its data directory. Everything
// that a node stores goes through an FS, so that tests can cut the power.
package disk

import (
	"errors"
	"io"
)

// ErrSyncNotBegun is from a file that has to write before it can sync, and could not.
// Unlike any other failed sync, this one has dropped nothing and may be repeated.
var ErrSyncNotBegun = errors.New("the sync could not begin")

// FS is a directory tree. Names are slash-separated and relative to its top.
// Errors wrap the usual values: fs.ErrNotExist, syscall.ENOSPC.
//
// A power loss keeps what was synced and any part of the rest. A file's bytes
// are synced by File.Sync; its name, or the removal of its name, by SyncDir.
type FS interface {
	// Create makes an empty file, or empties one, for its owner alone.
	Create(name string) (File, error)
	// Open opens an existing file for reading and writing.
	Open(name string) (File, error)
	Remove(name string) error
	// Rename replaces to with from, atomically.
	Rename(from, to string) error
	// MkdirAll makes a directory and its parents, durably.
	MkdirAll(dir string) error
	// List returns the sorted names in a directory.
	List(dir string) ([]string, error)
	SyncDir(dir string) error
	Space() (Space, error)
}

// File is an open file. It is safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
	// Forget hints that a range need not stay in memory.
	Forget(off, length int64)
}

// Space describes the device under an FS.
type Space struct {
	TotalBytes int64
	FreeBytes  int64
}
