package volume

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// proof says that the state at an index has all that had committed by some time.
type proof struct {
	known bool
	index uint64
	at    time.Duration // on the uptime clock
}

// proofs keeps older ones for a tentative view, which follows the log at a distance.
type proofs struct {
	mu             sync.Mutex
	shown, pending proof
}

// at takes in the newest proof, and returns the best for the state at an index.
func (ps *proofs) at(index uint64, newest proof) proof {
	if newest.known && newest.index <= index {
		return newest
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.pending.index <= index {
		ps.shown, ps.pending = ps.pending, newest
	}
	if ps.shown.index > index { // a failover has cut the log back
		return proof{}
	}
	return ps.shown
}

// openLog returns the container's log, or nil while that is opening.
func (c *Container) openLog() Log {
	if !wait.Closed(c.logOpened) {
		return nil
	}
	return c.log
}

// prove must be called before the view is read.
func (c *Container) prove() (_ proof, primary bool) {
	log := c.openLog()
	if log == nil {
		return proof{}, false
	}
	now := c.cfg.Uptime()
	f := log.Freshness()
	return proof{f.Known, c.view.index.Load(), now - f.Age}, f.Leads
}

// refresh makes the view younger, soon.
func (c *Container) refresh() {
	if log := c.openLog(); log != nil {
		log.Refresh()
	}
	c.pool.Renew()
}

func (c *Container) inReach() bool {
	log := c.openLog()
	return log != nil && !c.reach.cutOff.Load() && log.Progress().Connected
}

func (m strong) basis() (meta.Forte, []meta.OpID, error) {
	w, self := &m.c.view, m.c.cfg.Self
	base := meta.Forte{Generation: w.base, Index: w.index.Load()}
	if w.overlay.Empty() {
		return base, nil, nil
	}
	own, err := w.tree().Origin(self)
	return base, []meta.OpID{{Origin: self, Seq: own.Seq}}, err
}

func (m eventual) basis() (base meta.Forte, ahead []meta.OpID, _ error) {
	base, laid := m.c.pool.Shown()
	for _, origin := range slices.Sorted(maps.Keys(laid)) {
		ahead = append(ahead, meta.OpID{Origin: origin, Seq: laid[origin]})
	}
	return base, ahead, nil
}

// describe needs the view locked. Ages count back from when the call began.
func (c *Container) describe(newest proof, began time.Duration) (bypath.Replica, error) {
	base, ahead, err := c.basis()
	r := bypath.Replica{Age: bypath.Unbounded, Positions: make([]bypath.Position, 1, 1+len(ahead))}
	r.Positions[0] = bypath.Position{Container: c.id, Generation: base.Generation, Index: base.Index}
	for _, id := range ahead {
		r.Positions = append(r.Positions, bypath.Position{Container: c.id, Origin: uint64(id.Origin), Index: id.Seq})
	}
	if p := c.proofs.at(base.Index, newest); p.known {
		r.Age = max(began-p.at, 0)
	}
	return r, err
}

// meets needs the view locked, as it was for the replica.
func (c *Container) meets(d bypath.Demand, r bypath.Replica) error {
	var verdict error
	if !c.view.founded || !d.Strong && r.Age > d.MaxAge {
		verdict = bypath.ErrBehind
	}
	for _, p := range d.AtLeast {
		if p.Container != c.id {
			continue
		}
		if err := c.reaches(r.Positions[0], p); errors.Is(err, bypath.ErrBehind) {
			verdict = err
		} else if err != nil {
			return err
		}
	}
	return verdict
}

func (c *Container) reaches(base, p bypath.Position) error {
	tree := c.view.tree()
	switch {
	case p.Origin != 0:
		o, err := tree.Origin(ident.Node(p.Origin))
		if err != nil || !o.Awaits(p.Index) {
			return err
		} else if p.Index <= o.Seq {
			return bypath.LostError{Position: p} // its origin has gone on without it
		}
	case p.Generation < base.Generation:
		cut, err := tree.FailoverAfter(p.Generation)
		if err == nil && p.Index >= cut {
			err = bypath.LostError{Position: p}
		}
		return err
	case p.Generation == base.Generation && p.Index <= base.Index:
		return nil
	}
	return bypath.ErrBehind
}

// overtake returns once the view has every change along a path that has returned on
// any node. Barriers that are made at the same time share their round trips.
func (c *Container) overtake(ctx context.Context, path string) error {
	if err := c.catchUp(ctx); err != nil {
		return err
	}
	var leased bool
	err := c.until(ctx, func() (wait <-chan struct{}, err error) {
		wait = c.replica.Changed()
		if leased, err = c.othersMayBeAhead(path); errors.Is(err, meta.ErrInDoubt) {
			return wait, nil
		}
		return nil, err
	})
	for deadline := time.Now().Add(c.cfg.Timeout); err == nil && leased; {
		if time.Now().After(deadline) {
			return ErrTimeout
		}
		err = c.request(ctx, &ticket{op: meta.Op{Change: &meta.Request{Method: meta.Visit, Path: path, Since: c.view.index.Load()}}})
		if leased = isPassing(err); leased {
			err = nil
		}
	}
	if err != nil {
		return err
	}
	return c.showCommitted(ctx)
}

// othersMayBeAhead reports whether another node has a write lease along a path.
func (c *Container) othersMayBeAhead(path string) (bool, error) {
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	tree := meta.Tree{Reader: c.view.overlay}
	at, err := meta.Follow(c.id, path, tree.Lookup)
	if err == nil && at.Err() == nil && at.Entry.IsDir() && !at.Crosses() {
		var dir meta.Inode
		if dir, err = tree.Inode(at.Entry.Ino); err == nil {
			err = dir.Settled()
		}
	}
	dirs := meta.Ancestry(at.Reads())
	slices.Reverse(dirs)
	for i := range dirs {
		if c.view.standing.sessions.Rival(c.cfg.Self, dirs[i:], meta.Session.Held).Self == meta.WriteRight {
			return true, err
		}
	}
	return false, err
}

// showCommitted returns once the view has all that this node has applied so far.
func (c *Container) showCommitted(ctx context.Context) error {
	if !c.cfg.Eventual {
		return nil
	}
	c.view.mu.RLock()
	applied := meta.Forte{Generation: c.view.base, Index: c.view.index.Load()}
	c.view.mu.RUnlock()
	return c.until(ctx, func() (<-chan struct{}, error) {
		moved := c.v.moved.Next()
		c.view.mu.RLock()
		shown, _ := c.pool.Shown()
		c.view.mu.RUnlock()
		if shown.Compare(applied) >= 0 {
			return nil, nil
		}
		c.pool.Renew()
		return moved, nil
	})
}
