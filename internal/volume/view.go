package volume

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// view is a container as this node sees it: the committed state, and over it
// the ops whose callers were answered ahead of their commit. Changing it takes
// both Container.order and mu, so either is enough to read it.
type view struct {
	mu         sync.RWMutex
	state      stateCache
	overlay    *kv.Overlay // empty until the container has started
	standing   standing
	cacheTerm  time.Duration
	opened     bool          // it has had its first Advance
	generation atomic.Uint64 // of the last failover
	index      atomic.Uint64 // of the state
	founded    bool          // the state has the container's genesis
	base       uint64        // its generation, which changes only together with its index

	// An eventual mount shows the pool's view instead, which changes under mu alone.
	tentative  kv.Reader
	shifts     uint64       // how often it has, other than by a call
	upsetUntil atomic.Int64 // when the kernel will have dropped attributes from before the last

	// The log calls Apply and Advance in turn, so this needs no lock.
	news news
}

func (w *view) tree() meta.Tree {
	if w.tentative != nil {
		return meta.Tree{Reader: w.tentative}
	}
	return meta.Tree{Reader: w.overlay}
}

// View returns the forest as far as the mount shows it without asking any node. That of a
// strong mount is the committed one: see Refresh.
func (v *Volume) View() *meta.Forest {
	if !v.cfg.Eventual {
		return v.cfg.Forest
	}
	return v.cfg.Forest.Through(v.ReadView)
}

// ReadView runs a function on the view of a container, and is otherwise like Forest.Read.
func (v *Volume) ReadView(id ident.Container, visit func(meta.Tree) error) error {
	c := v.find(id)
	if c == nil {
		return v.cfg.Forest.Read(id, visit)
	}
	_, err := read(c, func(t meta.Tree) (struct{}, error) { return struct{}{}, visit(t) })
	return err
}

// read runs a function on the view, which stays as it is meanwhile.
func read[T any](c *Container, read func(meta.Tree) (T, error)) (T, error) {
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	return read(c.view.tree())
}

// committed is read for the replica.
func committed[T any](c *Container, read func(meta.Tree) (T, error)) (result T, err error) {
	err = c.replica.Read(func(t meta.Tree) (err error) {
		result, err = read(t)
		return err
	})
	return result, err
}

func (c *Container) inode(ino meta.Ino) (meta.Inode, error) {
	return read(c, func(t meta.Tree) (meta.Inode, error) { return t.Inode(ino) })
}

// take adds an op that is ahead of the log.
func (w *view) take(seq uint64, trial meta.Trial) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.overlay.Stamp(seq)
	trial.Writes.CopyTo(w.overlay)
	if len(trial.Moves) > 0 {
		w.standing.ancestries = nil
	}
}

// stand takes up new sessions. The caller holds both of the view's locks.
func (c *Container) stand(sessions meta.Sessions, late bool) {
	s, own := &c.view.standing, sessions[c.cfg.Self]
	if own.Recall() != s.own.Recall() || own.Term != s.own.Term || own.Unsettled || late && !s.late {
		c.promises.broken.Ring()
	}
	if late {
		c.outbox.unblocked.Ring()
	}
	close(s.changed)
	s.sessions, s.own, s.late, s.changed = sessions, own, late, make(chan struct{})
	s.validUntil = max(s.validUntil, c.beats.observe(sessions, c.cfg.Self, c.cfg.Uptime()))

	c.view.cacheTerm = cacheTerm
	for node, other := range sessions {
		if node != c.cfg.Self && len(other.Held()) > 0 {
			c.view.cacheTerm = sharedCacheTerm
		}
	}
}

// replay returns the outbox laid over a committed state, and whether ops of a
// term that has ended are still to come.
func (c *Container) replay(state kv.Reader, sessions meta.Sessions) (overlay *kv.Overlay, late bool, err error) {
	overlay, late = kv.NewOverlay(state), c.outbox.hasHole()
	for _, t := range c.outbox.pending() {
		if !t.op.Ahead {
			_, resigns := t.op.Change.(*meta.Resign) // left over from a stop that could not wait
			late = late || resigns
			continue
		}
		late = late || t.op.Term != sessions[c.cfg.Self].Term || t.op.IsOrphan()
		trial, err := meta.Try(overlay, sessions, c.cfg.Self, t.op)
		if _, refused := errors.AsType[meta.Refusal](err); refused {
			continue // the log will refuse it too, and that is reported
		} else if err != nil {
			return nil, false, err
		}
		overlay.Stamp(t.op.Seq)
		trial.Writes.CopyTo(overlay)
	}
	return overlay, late, nil
}
