package replication

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const maxScouts = 32

// keepHeld brings this node what it owes of every new version. A parent that still
// exists has an earlier event, and so has been seen to: only the difference is looked at.
func (c *Container) keepHeld(ctx context.Context, events []meta.Event, news bool) error {
	s := c.s
	g := c.gatherOwed(ctx, s.background)
	if c.members().keepsAll(s.config.Self) {
		g.mark = c.tally.hold
	}
	if news {
		g.lastPush.note()
	}
	needs, err := c.needsOf(events)
	if g.note(err) == nil && !news {
		defer c.scout(ctx, needs)()
	}
	for _, need := range needs {
		if g.recipe(c.id, need.Recipe, need.Old) != nil {
			break
		}
	}
	err = g.wait()
	if c.noteLoss(err); g.missed { // a copy does not count as caught up until it is durable
		return cmp.Or(s.store.Sync(), err)
	}
	return err
}

// needsOf returns the versions among some events, as far as they can be read.
func (c *Container) needsOf(events []meta.Event) (needs []Need, err error) {
	self := []ident.Node{c.s.config.Self}
	// Where there are other core nodes, they may have had the container since, and this
	// one have let go of what it once secured.
	alone := c.members().are(self) && slices.Equal(c.s.config.Nodes().Core, self)
	for _, e := range events {
		if !isVersion(e) {
			continue
		}
		version, parent, err := versionOf(c.s.config.Forest, c.id, e)
		switch {
		case errors.Is(err, meta.ErrNotFound): // it has expired
		case err != nil:
			return needs, err
		case !alone || !slices.Equal(version.Holders, self): // or else securing it has done all
			needs = append(needs, Need{Recipe: version.Recipe, Old: parent.Recipe})
		}
	}
	return needs, nil
}

// scout fetches the nodes of many recipes side by side, until it is stopped. A
// gatherer reads one recipe after another, so that content arrives in order, and
// would by itself wait a round trip for each.
func (c *Container) scout(ctx context.Context, needs []Need) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var scouts sync.WaitGroup
	var taken atomic.Int64
	for range min(maxScouts, len(needs)-1) {
		scouts.Go(func() {
			// The gatherer starts with the first, and will meet any error itself.
			for i := taken.Add(1); i < int64(len(needs)) && ctx.Err() == nil; i = taken.Add(1) {
				_ = needs[i].Recipe.Blobs(ctx, hastyGetter{c.s, c.id}, needs[i].Old, func(chunk.Hash, int64) error { return ctx.Err() })
			}
		})
	}
	return func() {
		cancel()
		scouts.Wait()
	}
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
