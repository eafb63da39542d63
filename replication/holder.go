package replication

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// maxLag is how far a holder may trail busy writers and still be caught up.
const maxLag = 2 * time.Second

// keepHeld brings this node the blobs of every new version. It has been
// through each version's parent before, so only the difference is looked at.
func (s *Service) keepHeld(ctx context.Context, events []meta.Event, news bool) error {
	g := s.gather(ctx, blobstore.Held)
	if news {
		g.lastPush.note()
	}
	for _, e := range events {
		if e.Version == (meta.OpID{}) {
			continue
		}
		var version, parent meta.Version
		err := s.config.Replica.Read(func(t meta.Tree) (err error) {
			if version, err = t.Version(e.Ino, e.Version); err != nil {
				return err
			}
			if slices.Equal(version.Holders, []ident.Node{s.config.Self}) {
				version = meta.Version{} // this node was the whole majority
			}
			parent, err = t.Version(e.Ino, version.Parent)
			return err
		})
		if g.note(err) != nil || g.recipe(version.Recipe, parent.Recipe) != nil {
			break
		}
	}
	err := g.wait()
	if g.missed { // a copy does not count as caught up until it is durable
		return cmp.Or(s.store.Sync(), err)
	}
	return err
}

// CaughtUp reports whether this node has the blobs that it owes for the
// versions that it has applied, other than lost ones and, while writers are
// busy, those of the last moments. It is false until that is known.
func (s *Service) CaughtUp() bool {
	members := s.config.Members()
	if !members.holds(s.config.Self) {
		return len(members.Holders) > 0
	}
	done, seen := s.held.position()
	if _, err := s.resolve("/"); err != nil || done != seen {
		return false
	}
	if s.held.lastPass.age() < maxLag && s.lastWrite.age() < maxLag {
		return true
	}
	events, err := s.events(done, eventsPerPage)
	return err == nil && len(events) < eventsPerPage &&
		!slices.ContainsFunc(events, func(e meta.Event) bool { return e.Version != meta.OpID{} })
}
