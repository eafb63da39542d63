package replication

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// maxLag is how far a holder may trail busy writers and still be keeping up.
const maxLag = 2 * time.Second

// keepHeld brings this node the blobs of every new version. It has been
// through each version's parent before, so only the difference is looked at.
func (c *Container) keepHeld(ctx context.Context, events []meta.Event, news bool) error {
	s := c.s
	g := s.gather(ctx, blobstore.Held, s.background)
	if news {
		g.lastPush.note()
	}
	for _, e := range events {
		if !isVersion(e) {
			continue
		}
		version, parent, err := versionOf(s.config.Forest, c.id, e)
		if slices.Equal(version.Holders, []ident.Node{s.config.Self}) {
			continue // this node was the whole majority
		}
		if g.note(err) != nil || g.recipe(c.id, version.Recipe, parent.Recipe) != nil {
			break
		}
	}
	err := g.wait()
	if g.missed { // a copy does not count as caught up until it is durable
		return cmp.Or(s.store.Sync(), err)
	}
	return err
}

func isVersion(e meta.Event) bool { return e.Version != meta.OpID{} }

// versionOf returns the version that an event tells of, and the one that it
// replaced, if that was in the same container.
func versionOf(f *meta.Forest, id ident.Container, e meta.Event) (version, parent meta.Version, err error) {
	err = f.Read(id, func(t meta.Tree) (err error) {
		if version, err = t.Version(e.Ino, e.Version); err != nil {
			return err
		}
		if parent, err = t.Version(e.Ino, version.Parent); errors.Is(err, meta.ErrNotFound) {
			return nil
		}
		return err
	})
	return version, parent, err
}

// CaughtUp reports whether this node has the blobs that it owes, by the
// container's present members, for every version in its replica, other than lost
// ones. It is false until that is known.
func (c *Container) CaughtUp() bool { return c.within(0) }

// KeepingUp is CaughtUp but for the versions of the last moments, while writers are busy.
func (c *Container) KeepingUp() bool { return c.within(maxLag) }

func (c *Container) within(lag time.Duration) bool {
	members := c.members()
	if !members.holds(c.s.config.Self) {
		return len(members.Holders) > 0
	}
	done, seen := c.held.position()
	info, events, err := c.events(done.at, 1)
	if err != nil || info.Generation != done.generation || done.at != seen {
		return false
	}
	if len(events) == 0 || c.held.lastPass.age() < lag && c.s.lastWrite.age() < lag {
		return true
	}
	c.held.woken.raise() // in case nobody has told it that it is a holder
	info, events, err = c.events(done.at, eventsPerPage)
	return err == nil && info.Generation == done.generation && len(events) < eventsPerPage && !slices.ContainsFunc(events, isVersion)
}

// CaughtUp reports whether every attached container is.
func (s *Service) CaughtUp() bool { return s.every((*Container).CaughtUp) }

// KeepingUp reports whether every attached container is.
func (s *Service) KeepingUp() bool { return s.every((*Container).KeepingUp) }

func (s *Service) every(is func(*Container) bool) bool {
	return !slices.ContainsFunc(s.attached(), func(c *Container) bool { return !is(c) })
}
