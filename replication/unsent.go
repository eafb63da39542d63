package replication

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const maxAuthored = 128 << 10

// unsent knows whose the store's Unsent marks are, which they do not say themselves.
// They cover drafts, and the ops of an outbox. The ops of a pool have claims as well.
type unsent struct {
	mu sync.Mutex
	// writers are the containers that may need some mark. Each gets an empty file
	// before its first, so that after a restart the marks wait for its word too.
	// The value says that the file is there.
	writers map[ident.Container]bool
	// authors say which containers have yet to secure a blob. They only spare a
	// container from fetching it back: a mark never goes before the blob is
	// durable on the voters of one. So they may be forgotten.
	authors map[chunk.Hash][]author
	// forgot says that some may have been, so that those left do not tell who needs a mark.
	forgot bool
}

// author is a container that has written a blob, and how often, less the claims since.
type author struct {
	id     ident.Container
	writes int
}

// find returns the place of a container among a blob's authors, or -1. It needs u.mu held.
func (u *unsent) find(blob chunk.Hash, id ident.Container) int {
	return slices.IndexFunc(u.authors[blob], func(a author) bool { return a.id == id })
}

func (s *Service) loadUnsent() error {
	s.unsent.writers, s.unsent.authors = map[ident.Container]bool{}, map[chunk.Hash][]author{}
	names, err := s.config.Disk.List(".")
	for _, name := range names {
		var id ident.Container
		if _, err := fmt.Sscanf(name, "%d.", &id); err == nil && name == fileOf(id, unsentFile) {
			s.unsent.writers[id] = true
		}
	}
	return err
}

// writerReason returns why a blob written on this node must stay. If that may be
// its only copy, the container is first recorded durably as a writer.
func (c *Container) writerReason(members Members, onlyCopy bool) (blobstore.Reason, error) {
	if members.Layout.IsZero() && members.holds(c.s.config.Self) {
		return blobstore.Held, nil
	}
	u := &c.s.unsent
	u.mu.Lock()
	defer u.mu.Unlock()
	recorded := u.writers[c.id]
	if onlyCopy && !recorded {
		if err := disk.WriteFile(c.s.config.Disk, fileOf(c.id, unsentFile), nil); err != nil {
			return 0, err
		}
	}
	u.writers[c.id] = recorded || onlyCopy
	return blobstore.Unsent, nil
}

// protect marks a blob that the container has written, just now or some time ago, and
// reports whether it is here.
func (c *Container) protect(blob chunk.Hash, why blobstore.Reason, now bool) (found bool, err error) {
	if why == blobstore.Unsent {
		u := &c.s.unsent
		u.mu.Lock()
		defer u.mu.Unlock()
		if len(u.authors) >= maxAuthored {
			clear(u.authors)
			u.forgot = true
		}
		if i := u.find(blob, c.id); i < 0 {
			u.authors[blob] = append(u.authors[blob], author{c.id, 1})
		} else if now {
			u.authors[blob][i].writes++
		}
	}
	return c.s.store.Mark(blob, why)
}

// Sent lets blobs that have been secured be evicted, unless another container has yet
// to secure them. A failure only wastes space until ReleaseUnsent.
func (c *Container) Sent(ctx context.Context, needs []Need) {
	u := &c.s.unsent
	u.mu.Lock()
	_, wrote := u.writers[c.id]
	u.mu.Unlock()
	if !wrote {
		return
	}
	defer c.s.trimSoon()
	for _, need := range needs {
		err := need.Recipe.Blobs(ctx, hastyGetter{c.s, c.id}, need.Old, func(blob chunk.Hash, _ int64) error {
			return c.sent(blob)
		})
		if err != nil && ctx.Err() == nil {
			c.s.config.Log.Warn("cannot release blobs that are now safe elsewhere", "cause", err)
		}
	}
}

func (c *Container) sent(blob chunk.Hash) error {
	u := &c.s.unsent
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.disown(blob, c.id) {
		return nil
	}
	return c.s.store.Unmark(blob, blobstore.Unsent)
}

// Discard takes back one Put of each of some blobs, which no op is to have. Those that
// nobody else has written may then be evicted. A failure only wastes space until ReleaseUnsent.
func (c *Container) Discard(blobs []chunk.Hash) {
	u := &c.s.unsent
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, blob := range blobs {
		if u.takeBack(blob, c.id) && !u.forgot {
			if err := c.s.store.Unmark(blob, blobstore.Unsent); err != nil {
				c.s.config.Log.Warn("cannot release blobs that are no longer needed", "cause", err)
				break
			}
			c.s.trimSoon()
		}
	}
}

// takeBack counts one write of a blob less, and reports whether that was the last of
// any container. It needs u.mu held.
func (u *unsent) takeBack(blob chunk.Hash, id ident.Container) (last bool) {
	i := u.find(blob, id)
	if i < 0 {
		return false
	}
	u.authors[blob][i].writes--
	return u.authors[blob][i].writes == 0 && !u.disown(blob, id)
}

// handOver notes that a claim now answers for one of a container's writes of a blob.
// Any other is of a draft, which needs the mark to outlast that claim.
func (u *unsent) handOver(blob chunk.Hash, id ident.Container) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.takeBack(blob, id)
}

// unmarkUnauthored is sent for a blob whose claim is ending.
func (s *Service) unmarkUnauthored(blob chunk.Hash) error {
	s.unsent.mu.Lock()
	defer s.unsent.mu.Unlock()
	if len(s.unsent.authors[blob]) > 0 {
		return nil
	}
	return s.store.Unmark(blob, blobstore.Unsent)
}

// disown takes a container from a blob's authors, and reports whether any are left. It needs u.mu held.
func (u *unsent) disown(blob chunk.Hash, id ident.Container) (left bool) {
	others := slices.DeleteFunc(u.authors[blob], func(a author) bool { return a.id == id })
	if u.authors[blob] = others; len(others) == 0 {
		delete(u.authors, blob)
	}
	return len(others) > 0
}

// ReleaseUnsent says that nothing refers to the blobs that were written through
// this container and never secured. Those of the whole node turn into cache once
// every container that wrote any has said so, and none has written since.
func (c *Container) ReleaseUnsent() error { return c.s.releaseUnsent(c.id) }

func (s *Service) releaseUnsent(id ident.Container) error {
	u := &s.unsent
	u.mu.Lock()
	defer u.mu.Unlock()
	if recorded, wrote := u.writers[id]; wrote {
		if recorded {
			if err := s.remove(fileOf(id, unsentFile)); err != nil {
				return err
			}
		}
		delete(u.writers, id)
		for blob := range u.authors {
			u.disown(blob, id)
		}
	}
	if len(u.writers) > 0 {
		return nil
	}
	defer s.trimSoon()
	u.forgot = false
	return s.store.UnmarkAll(blobstore.Unsent)
}
