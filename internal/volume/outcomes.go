package volume

import (
	"fmt"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/meta"
)

// unreported is what Sync has yet to tell.
type unreported struct {
	lost   report // an op was answered and then refused
	forked report // one made a conflict
}

// report keeps an error until it is taken.
type report struct{ kept atomic.Pointer[error] }

func (r *report) set(err error) { r.kept.Store(&err) }

func (r *report) take() error {
	if err := r.kept.Swap(nil); err != nil {
		return *err
	}
	return nil
}

// learnOutcomes finds out what became of some ops, and reports whether any did
// other than the view had it.
func (c *Container) learnOutcomes(tree meta.Tree, settled []*ticket) (surprised bool, err error) {
	if len(settled) == 0 {
		return false, nil
	}
	outcomes, err := tree.Outcomes(c.cfg.Self, settled[0].op.Seq)
	for i := 0; i < len(settled) && len(outcomes) > 0 && err == nil; i++ {
		t := settled[i]
		o, recorded := outcomes[t.op.Seq]
		surprised = surprised || recorded && t.op.Ahead
		if t.copy = o.Copy; o.Copy != 0 {
			err = c.reportFork(tree, t)
		} else if o.Refusal != 0 {
			if t.err = o.Refusal; t.op.Ahead {
				c.reportLost(t)
			}
		}
	}
	return surprised, err
}

// reportLost tells whoever can still be told that an acknowledged op was refused.
func (c *Container) reportLost(t *ticket) {
	c.v.unreported.lost.set(fmt.Errorf("a change that had been accepted did not commit (op %d in container %d): %w", t.op.Seq, c.id, t.err))
	attrs := []any{"container", c.id, "op", t.op.Seq, "change", fmt.Sprintf("%T", t.op.Change), "reason", t.err}
	if write, ok := t.op.Change.(*meta.Write); ok {
		attrs = append(attrs, "inode", write.Ino)
		if f := c.v.files.find(write.Ino); f != nil {
			f.fail(meta.ErrAbandoned)
		}
	}
	c.cfg.Log.Error("a change that had been accepted did not commit", attrs...)
}
