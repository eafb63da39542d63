// Package bypath is the tree as the API sees it: by path, with no handles or
// inodes. It is the seam between a volume and the protocol.
package bypath

import (
	"context"
	"errors"
	"strings"
	"time"
)

// Errors that are not a meta.Refusal or one of a volume's own.
var (
	ErrBehind    = errors.New("this node is not as up to date as the request demands: try another, or later")
	ErrBadCursor = errors.New("that cursor or page token is not one that this cluster gave out for the path")
	ErrOldCursor = errors.New("the changes since that cursor are no longer known: list the tree again, and watch from now on")
)

// Tree is safe for concurrent use. Its paths are absolute and clean, and it follows
// no symbolic link, so a call touches nothing but what its paths spell. A link or a
// file on the way is meta.ErrNotDir.
//
// If a call fails because of what it found, a meta.Refusal or ErrBehind, its result
// still has the Replicas that it found that in.
type Tree interface {
	// Write makes one change, atomically.
	Write(ctx context.Context, w Write) (Written, error)
	// NewDraft starts content that is meant for path.
	NewDraft(ctx context.Context, path string) (Draft, error)

	// Stat, Open and List serve the first of the demands that they can. With none,
	// they read as this node's mounts do.
	Stat(ctx context.Context, path string, demands []Demand) (Info, Served, error)
	// Open fails with meta.ErrIsDir for all but a regular file. Given a version, it
	// fails with meta.ErrMovedOn unless it can read that one.
	Open(ctx context.Context, path, version string, demands []Demand) (Info, Content, Served, error)
	// List returns up to limit entries after a cursor, which is good at any node.
	List(ctx context.Context, path string, cursor []byte, limit int, demands []Demand) (Page, Served, error)

	// Watch returns a bounded number of the committed events after a cursor that
	// Touch the path, and the cursor after them, which is good at any node. It waits
	// until there are some or the cursor has moved. Given no cursor, it returns at
	// once with that of the present.
	Watch(ctx context.Context, path string, cursor []byte) (events []Event, next []byte, err error)
	// Probe returns the containers on the way to the path, as far as it exists. Only a
	// strong one waits, to catch up with them.
	Probe(ctx context.Context, path string, strong bool) ([]Replica, error)
}

// Info describes a file of any type.
type Info struct {
	Name    string
	Mode    uint32 // with its type, as in meta.Inode
	Size    int64
	Version string // of a regular file: ASCII, never empty, and alike at every node
	Mtime   time.Time
	Target  string
}

// Page is part of a directory.
type Page struct {
	Entries []Info
	Next    []byte // nil after the last
}

// Content is bytes that never change.
type Content interface {
	// ReadAt fills p, which the caller keeps within the size, or fails.
	ReadAt(ctx context.Context, p []byte, offset int64) error
}

// Draft is the content of a file that is still arriving. What it has can be read
// back, even after Close, for as long as the node's cache keeps it. Calls on one
// draft do not overlap.
type Draft interface {
	Content
	// Append keeps no part of data.
	Append(ctx context.Context, data []byte) error
	// Close frees its memory, and lets the cache evict whatever no Write has taken.
	Close(ctx context.Context) error
}

// Within reports whether path is dir or lies below it.
func Within(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, dir)
	return ok && (rest == "" || rest[0] == '/' || dir == "/")
}
