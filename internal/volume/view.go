package volume

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// view is the namespace as this node sees it: the committed state, and over it
// the ops whose callers were answered ahead of their commit. Changing it takes
// both Volume.order and mu, so either is enough to read it.
type view struct {
	mu        sync.RWMutex
	state     stateCache
	overlay   *kv.Overlay // nil until the volume has started
	standing  standing
	cacheTerm time.Duration

	// What Sync has yet to report, guarded by Volume.order.
	lost   error // an op was answered and then refused
	forked error // one made a conflict

	// The log calls Apply and Advance in turn, so this needs no lock.
	news news
}

// news is what has been applied since the last Advance.
type news struct {
	foreign  bool // ops of another node
	sessions bool
	moves    bool
	writes   []write
}

// read runs a function on the view, which stays as it is meanwhile.
func read[T any](v *Volume, read func(meta.Tree) (T, error)) (T, error) {
	v.view.mu.RLock()
	defer v.view.mu.RUnlock()
	return read(meta.Tree{Reader: v.view.overlay})
}

func (v *Volume) inode(ino meta.Ino) (meta.Inode, error) {
	return read(v, func(t meta.Tree) (meta.Inode, error) { return t.Inode(ino) })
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

// Apply runs a command that has committed.
func (v *Volume) Apply(tx kv.Store, index uint64, command []byte) error {
	cmd, err := meta.DecodeCommand(command)
	if errors.Is(err, codec.ErrMalformed) {
		// Every node passes over it alike; stopping would stop them all for good.
		v.cfg.Log.Error("ignoring a malformed command in the log", "index", index)
		return nil
	} else if err != nil {
		return err
	}
	effects, err := meta.Apply(recorder{tx, &v.view.news.writes}, index, cmd)
	foreign, n := cmd.Origin != v.cfg.Self, &v.view.news
	n.foreign, n.sessions, n.moves = n.foreign || foreign && len(cmd.Ops) > 0, n.sessions || effects.Sessions, n.moves || effects.Moves
	v.contention.observe(effects, foreign, v.cfg.Uptime())
	return err
}

// Advance moves the view onto a newer committed state, and answers the ops that
// it includes. It learns their outcomes from the state, and not from Apply,
// because a node that catches up by snapshot never applies them.
func (v *Volume) Advance(state kv.Snapshot, _ uint64, restored bool) error {
	v.order.Lock()
	defer v.order.Unlock()
	n := v.view.news
	v.view.news, restored = news{}, restored || v.view.state.Reader == nil
	if restored {
		n = news{foreign: true, sessions: true, moves: true}
	}
	settled, err := v.advance(meta.Tree{Reader: state}, n, restored)
	if err != nil {
		state.Release()
		return err
	}
	v.cfg.Replica.Advance(state) // it releases the last state, which the view has left

	v.awaited = slices.DeleteFunc(v.awaited, func(t *ticket) bool { return slices.Contains(settled, t) })
	for _, t := range settled {
		v.dropLosersPages(t)
		close(t.done)
	}
	if len(settled) > 0 {
		v.reach.progressed()
	}
	v.reach.advances.Add(1)
	if n.foreign {
		v.files.moved.ring()
	}
	return nil
}

func (v *Volume) advance(tree meta.Tree, n news, restored bool) (settled []*ticket, err error) {
	w, sessions := &v.view, v.view.standing.sessions
	if n.sessions {
		if err = tree.CheckFormat(); err == nil {
			sessions, err = tree.Sessions()
		}
	}
	origin, originErr := tree.Origin(v.cfg.Self)
	if err := errors.Join(err, originErr); err != nil {
		return nil, err
	}
	v.lastIno = max(v.lastIno, origin.LastIno)

	// While its leases last, other nodes' ops keep clear of what this one's wrote.
	newTerm := sessions[v.cfg.Self].Term
	asForeseen := !restored && !w.standing.late && newTerm == w.standing.own.Term
	settled = v.outbox.settle(origin.Seq)
	surprised, err := v.learnOutcomes(tree, settled)
	if err != nil {
		return nil, err
	}
	asForeseen = asForeseen && !surprised
	overlay, late := w.overlay, false
	if overlay != nil && !asForeseen {
		if overlay, late, err = v.replay(tree.Reader, sessions); err != nil {
			return nil, err
		}
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	w.state.advance(tree.Reader, n.writes, restored)
	if w.overlay = overlay; overlay != nil {
		overlay.Rebase(&w.state, origin.Seq)
	}
	if n.moves || !asForeseen {
		w.standing.ancestries = nil
	}
	if n.sessions || late != w.standing.late {
		v.stand(sessions, late)
	}
	return settled, nil
}

// stand takes up new sessions. The caller holds both of the view's locks.
func (v *Volume) stand(sessions meta.Sessions, late bool) {
	s, own := &v.view.standing, sessions[v.cfg.Self]
	if own.Recall() != s.own.Recall() || own.Term != s.own.Term {
		v.promises.broken.ring()
	}
	if late {
		v.outbox.unblocked.ring()
	}
	close(s.changed)
	s.sessions, s.own, s.late, s.changed = sessions, own, late, make(chan struct{})
	s.validUntil = max(s.validUntil, v.beats.observe(sessions, v.cfg.Self, v.cfg.Uptime()))

	v.view.cacheTerm = cacheTerm
	for node, other := range sessions {
		if node != v.cfg.Self && len(other.Held()) > 0 {
			v.view.cacheTerm = sharedCacheTerm
		}
	}
}

// replay returns the outbox laid over a committed state, and whether it holds ops
// of a term that has ended.
func (v *Volume) replay(state kv.Reader, sessions meta.Sessions) (overlay *kv.Overlay, late bool, err error) {
	overlay = kv.NewOverlay(state)
	for _, t := range v.outbox.pending() {
		if !t.op.Ahead {
			_, resigns := t.op.Change.(*meta.Resign) // left over from a stop that could not wait
			late = late || resigns
			continue
		}
		late = late || t.op.Term != sessions[v.cfg.Self].Term
		trial, err := meta.Try(overlay, sessions, v.cfg.Self, t.op)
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

// learnOutcomes finds out what became of some ops, and reports whether any did
// other than the view had it.
func (v *Volume) learnOutcomes(tree meta.Tree, settled []*ticket) (surprised bool, err error) {
	if len(settled) == 0 {
		return false, nil
	}
	outcomes, err := tree.Outcomes(v.cfg.Self, settled[0].op.Seq)
	for i := 0; i < len(settled) && len(outcomes) > 0 && err == nil; i++ {
		t := settled[i]
		o, recorded := outcomes[t.op.Seq]
		surprised = surprised || recorded && t.op.Ahead
		if t.copy = o.Copy; o.Copy != 0 {
			err = v.reportFork(tree, t)
		} else if o.Refusal != 0 {
			if t.err = o.Refusal; t.op.Ahead {
				v.reportLost(t)
			}
		}
	}
	return surprised, err
}

// reportLost tells whoever can still be told that an acknowledged op was refused.
func (v *Volume) reportLost(t *ticket) {
	v.view.lost = fmt.Errorf("a change that had been accepted did not commit (op %d): %w", t.op.Seq, t.err)
	attrs := []any{"op", t.op.Seq, "change", fmt.Sprintf("%T", t.op.Change), "reason", t.err}
	if write, ok := t.op.Change.(*meta.Write); ok {
		attrs = append(attrs, "inode", write.Ino)
		if f := v.files.find(write.Ino); f != nil {
			f.fail(meta.ErrAbandoned)
		}
	}
	v.cfg.Log.Error("a change that had been accepted did not commit", attrs...)
}
