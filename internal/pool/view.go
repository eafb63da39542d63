package pool

import (
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// view is a committed state with ops laid over it. Its base never changes: to follow
// the log, another view takes its place.
type view struct {
	*kv.Spill
	checkpoint
	base    *kv.Shared
	edition uint64 // names its keys on disk
	news    uint64 // Pool.news, as far as it has taken that in

	sessions meta.Sessions // nil until they are needed
	passedAt time.Time     // when a newer state first came, if one has
	replaced atomic.Bool
}

// checkpoint describes a view. It is stored with each flush, so that a node which
// starts again on the same state need only lay the ops that came after it.
type checkpoint struct {
	forte      meta.Forte // of the base
	laid       Vector
	ops        int64
	top        rank // the highest that has been laid
	disordered bool // some op was laid after one that ranks higher
}

func (k *checkpoint) code(c *codec.Codec) {
	codeForte(c, &k.forte)
	k.laid.code(c)
	c.Int(&k.ops)
	k.top.code(c)
	c.Bool(&k.disordered)
}

// newView returns the committed state as it is.
func (p *Pool) newView() *view {
	v := &view{checkpoint: checkpoint{forte: p.forte, laid: Vector{}}, base: p.state.Hold(), edition: rand.Uint64(), news: p.news}
	v.Spill = kv.NewSpill(v.base, p.db, scratch.key(p.id, v.edition))
	return v
}

func (v *view) hasForeign(self ident.Node) bool {
	return len(v.laid) > 1 || len(v.laid) == 1 && v.laid[self] == 0
}

func (v *view) term(node ident.Node) (_ uint64, err error) {
	if v.sessions == nil {
		v.sessions, err = meta.Tree{Reader: v}.Sessions()
	}
	return v.sessions[node].Term, err
}

// try returns what an op does to the view.
func (v *view) try(e *Entry) (meta.Trial, error) {
	op := e.Op
	if e.hidden {
		op.Change = &meta.Abandon{} // it only uses up its number
	}
	trial, err := meta.Lay(v, e.Origin, op)
	if errors.Is(err, meta.ErrNotDue) {
		return meta.Trial{Writes: kv.NewOverlay(nil)}, nil
	}
	return trial, err
}

// take adds an op to a view that nobody is reading.
func (p *Pool) take(v *view, e *Entry, trial meta.Trial) error {
	trial.Writes.CopyTo(v)
	v.laid[e.Origin], v.ops = e.Op.Seq, v.ops+1
	if e.rank().before(v.top) {
		v.disordered = true
	} else {
		v.top = e.rank()
	}
	if v.Bytes() < p.set.limits.viewBytes {
		return nil
	}
	var b kv.Batch
	b.Put(checkpoints.key(p.id, v.edition), codec.Encode(v.code))
	return v.Flush(&b)
}

// extend adds an op to the view that is shown.
func (p *Pool) extend(e *Entry, trial meta.Trial) error {
	p.cfg.View.Lock()
	err := p.take(p.view, e, trial)
	if e.Origin != p.self {
		p.cfg.Changed()
	}
	p.cfg.View.Unlock()
	if ino := e.moved(); ino != 0 {
		p.cfg.Blobs.Moved(ino)
	}
	return err
}

// moved returns the inode that the op gives another name, if any.
func (e *Entry) moved() meta.Ino {
	switch change := e.Op.Change.(type) {
	case *meta.Rename:
		return change.Subject()
	case *meta.Link:
		return change.Ino
	}
	return 0
}

// layLast lays an op after all that are in the view, if there is one.
func (p *Pool) layLast(e *Entry) error {
	if p.view == nil {
		return nil
	}
	trial, err := p.view.try(e)
	if err != nil {
		return err
	}
	return p.extend(e, trial)
}

// layForeign lays an op now if the view has all that it builds on, and it ranks last.
// Otherwise a rebuild puts it in its place. Where that is a long wait, it shows
// meanwhile as if it did rank last.
func (p *Pool) layForeign(e *Entry) error {
	v := p.view
	if v == nil {
		return nil
	}
	last := v.top.before(e.rank())
	fits := (last || v.ops >= p.set.limits.slowViewOps) && e.Op.Forte.Compare(v.forte) <= 0
	for _, id := range append([]meta.OpID{{Origin: e.Origin, Seq: e.Op.Seq - 1}}, e.Op.After...) {
		shown, err := appliedIn(v, id.Origin)
		if err != nil {
			return err
		}
		fits = fits && id.Seq <= shown
	}
	if !fits || !last {
		p.news++
		p.ring(p.untidy)
	}
	if fits {
		return p.layLast(e)
	}
	return nil
}

// show puts a view, or none, in the place of the last.
func (p *Pool) show(v *view) {
	old := p.view
	p.cfg.View.Lock()
	if p.view = v; old != nil && v != nil && v.news != old.news {
		p.cfg.Changed()
	}
	p.cfg.View.Unlock()
	if old != nil {
		p.discard(old)
	}
	if v != nil && v.disordered {
		p.news++
		p.ring(p.untidy)
	}
}

func (p *Pool) discard(v *view) {
	v.replaced.Store(true)
	v.base.Release()
	if v.Flushed() {
		p.garbage = append(p.garbage, v.edition)
		p.ring(p.untidy)
	}
}

// View returns what an eventual mount shows: nothing before the first Advance, and then
// the committed state with the pool laid over it. Reading it takes Config.View.
func (p *Pool) View() kv.Reader { return shown{p} }

// Shown returns the committed state under the view, and the last op of each origin that
// is laid over it. Both hold only while Config.View is held.
func (p *Pool) Shown() (meta.Forte, Vector) {
	if p.view == nil {
		return meta.Forte{}, nil
	}
	return p.view.forte, p.view.laid
}

// Renew has the view moved onto the newest state soon, even if that changes nothing
// that it shows. Config.Changed is called then.
func (p *Pool) Renew() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.view != nil && p.view.forte != p.forte {
		p.news++
		p.ring(p.untidy)
	}
}

type shown struct{ p *Pool }

func (s shown) Get(key []byte) ([]byte, bool, error) {
	if s.p.view == nil {
		return nil, false, nil
	}
	return s.p.view.Get(key)
}

func (s shown) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	if s.p.view == nil {
		return nil
	}
	return s.p.view.Scan(prefix, from, visit)
}
