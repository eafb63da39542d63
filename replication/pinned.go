package replication

import (
	"context"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const maxKept = 1024

// keepPinned fetches and marks the current content of what has changed, or
// has been moved or grafted, under a pin.
func (c *Container) keepPinned(ctx context.Context, events []meta.Event, news bool) error {
	s, ps, learnt := c.s, &c.s.pins, map[meta.Ino]file{}
	return s.addMarks(ctx, s.background, func(g *gatherer) error {
		clear(learnt)
		if news && c.isHolder() {
			g.lastPush.note()
		}
		changed, err := c.underPins(events)
		for i := 0; i < len(changed) && err == nil; i++ {
			err = g.note(s.walk(g.ctx, root{forest: s.config.Forest, in: c.id, ino: changed[i]}, func(f file) error {
				if f.ino == changed[i] {
					learnt[f.ino] = f
				}
				ps.mu.Lock()
				kept := ps.kept[f.ino]
				ps.mu.Unlock()
				return g.recipe(f.in, f.recipe, kept.recipe)
			}))
		}
		return err
	}, func() {
		ps.mu.Lock()
		defer ps.mu.Unlock()
		if len(ps.kept)+len(learnt) > maxKept {
			clear(ps.kept)
		}
		maps.Copy(ps.kept, learnt)
	})
}

// underPins returns the inodes of the events that a pin covers, once each.
func (c *Container) underPins(events []meta.Event) (inos []meta.Ino, err error) {
	roots, err := c.s.pinRoots()
	if err != nil || len(roots) == 0 {
		return nil, err
	}
	pinned := coverageOf(roots)
	for _, e := range events {
		covered, err := pinned.covers(c.s.config.Forest, c.id, e.Ino)
		if err != nil {
			return nil, err
		}
		if covered {
			inos = append(inos, e.Ino)
		}
	}
	slices.Sort(inos)
	return slices.Compact(inos), nil
}

// replicaIsCurrent reports whether the replica has got back to where the pins'
// follower is. After a power loss it replays its log to get there, and marks
// built from it before then would miss versions that the follower has passed.
func (c *Container) replicaIsCurrent() bool {
	if !c.s.follows(c.id) {
		return true
	}
	done, seen := c.pinned.position()
	at := seen
	at.Seq = max(at.Seq, 1) - 1
	info, events, err := c.events(at, 1)
	if err != nil {
		return seen == meta.Cursor{} && c.id != ident.Top // it has passed nothing
	}
	return info.Generation == done.generation && (seen.Seq == 0 || len(events) > 0)
}

// doubtMarks has the marks rebuilt, and the pins filled again if need be, when a
// file may have gone back to a version that no event will tell of.
func (s *Service) doubtMarks() error {
	s.evicting.Lock() // a rebuild under way may have been past that file
	defer s.evicting.Unlock()
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()
	if len(s.pins.list) == 0 {
		return nil
	}
	s.pins.stale = true
	return s.savePins()
}
