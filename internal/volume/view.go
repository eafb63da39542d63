package volume

import (
	"errors"
	"fmt"
	"sync"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// view is the namespace as this node sees it: the committed state, and over it
// the ops whose callers were answered ahead of their commit. Changing it takes
// both Volume.order and mu, so either is enough to read it.
type view struct {
	mu      sync.RWMutex
	state   kv.Reader
	overlay *kv.Overlay // nil until the volume has started

	lost error // an op was answered and then refused; guarded by Volume.order

	// foreign says that another node's op was applied since the last Advance.
	// The log calls Apply and Advance in turn, so it needs no lock.
	foreign bool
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
	v.view.foreign = v.view.foreign || cmd.Origin != v.cfg.Self
	return meta.Apply(tx, index, cmd)
}

// Advance moves the view onto a newer committed state, and answers the ops that
// it includes. It learns their outcomes from the state, and not from Apply,
// because a node that catches up by snapshot never applies them.
func (v *Volume) Advance(state kv.Snapshot, _ uint64, restored bool) error {
	foreign := v.view.foreign || restored
	v.view.foreign = false

	v.order.Lock()
	defer v.order.Unlock()
	tree := meta.Tree{Reader: state}
	origin, err := tree.Origin(v.cfg.Self)
	refusals, err2 := tree.Refusals(v.cfg.Self)
	if err := errors.Join(tree.CheckFormat(), err, err2); err != nil {
		state.Release()
		return err
	}
	v.lastIno = max(v.lastIno, origin.LastIno)

	settled := v.outbox.settle(origin.Seq)
	asForeseen := !foreign
	for _, t := range settled {
		if refusal, refused := refusals[t.op.Seq]; refused {
			t.err = refusal
			if t.ahead {
				asForeseen = false
				v.reportLost(t)
			}
		}
	}
	switch {
	case v.view.overlay == nil:
		v.view.state = state
	case asForeseen:
		v.view.mu.Lock()
		v.view.state = state
		v.view.overlay.Rebase(state, origin.Seq)
		v.view.mu.Unlock()
	default:
		if err := v.rebuildView(state); err != nil {
			state.Release()
			return err
		}
		v.files.moved.ring()
	}
	v.cfg.Replica.Advance(state) // it releases the last state, which the view has left

	for _, t := range settled {
		close(t.done)
	}
	if len(settled) > 0 {
		v.reach.progressed()
	}
	return nil
}

// rebuildView replays the outbox over a committed state.
func (v *Volume) rebuildView(state kv.Reader) error {
	overlay := kv.NewOverlay(state)
	for _, t := range v.outbox.pending() {
		if !t.ahead {
			continue
		}
		writes, err := meta.Try(overlay, v.cfg.Self, t.op)
		if _, refused := errors.AsType[meta.Refusal](err); refused {
			continue // the log will refuse it too, and that is reported
		} else if err != nil {
			return err
		}
		overlay.Stamp(t.op.Seq)
		writes.CopyTo(overlay)
	}
	writer, err := meta.Tree{Reader: overlay}.Writer()
	if err != nil {
		return err
	}
	v.view.mu.Lock()
	v.view.state, v.view.overlay = state, overlay
	v.view.mu.Unlock()
	v.lease.held.Store(writer == v.cfg.Self)
	return nil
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
