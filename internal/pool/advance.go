package pool

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// appliedIn returns the last of an origin's ops that a state has.
func appliedIn(state kv.Reader, origin ident.Node) (uint64, error) {
	o, err := meta.Tree{Reader: state}.Origin(origin)
	return o.Seq, err
}

// Advance takes over a newer committed state. Foreign says that it may differ from
// the last by more than this node's ops. The first call makes the view whole.
func (p *Pool) Advance(state kv.Snapshot, index uint64, foreign bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		state.Release()
		return nil
	}
	first := p.state == nil
	if !first {
		p.state.Release()
	}
	p.state = kv.Share(state)
	if foreign {
		p.news++
	}
	if err := p.learn(meta.Tree{Reader: state}, index); err != nil {
		return err
	}
	if first {
		if err := p.openView(); err != nil {
			return err
		}
		p.set.enter(p)
	} else if p.view != nil && p.waiting() == 0 {
		p.show(p.newView())
	} else if p.view != nil && p.view.passedAt.IsZero() {
		p.view.passedAt = time.Now()
	}
	if len(p.runs) > 0 {
		p.ring(p.untidy)
		p.ring(p.loadable)
	}
	return nil
}

func (p *Pool) learn(tree meta.Tree, index uint64) error {
	in, infoErr := tree.Info()
	if errors.Is(infoErr, meta.ErrNotFound) {
		infoErr = nil
	}
	own, err := tree.Origin(p.self)
	if err := errors.Join(infoErr, err); err != nil {
		return err
	}
	failedOver := in.Generation != p.forte.Generation
	p.forte, p.sealed = meta.Forte{Generation: in.Generation, Index: index}, in.Sealed
	p.ledger.seq, p.ledger.ino, p.synced = max(p.ledger.seq, own.Seq), max(p.ledger.ino, own.LastIno), max(p.synced, own.Seq)
	for origin, r := range p.runs {
		was := r.applied
		if failedOver {
			r.applied = 0
		}
		if r.applied, err = p.appliedOf(tree, origin, r); err != nil {
			return err
		}
		if p.runs[origin] = r; r.applied == was {
			continue
		}
		if p.view != nil && p.view.hasForeign(p.self) {
			p.news++ // the log may take the ops of several origins in another order than the view
		}
		if origin == p.self {
			if err := p.learnOutcomes(tree, max(was+1, r.first), min(r.applied, r.last)); err != nil {
				return err
			}
		}
	}
	return nil
}

// appliedOf returns how far the log has come with a run. After a failover it may have
// gone on without some of the ops, and still want them.
func (p *Pool) appliedOf(tree meta.Tree, origin ident.Node, r run) (uint64, error) {
	o, err := tree.Origin(origin)
	for seq := max(r.applied+1, r.first); p.forte.Generation != 0 && seq <= min(o.Seq, r.last); seq++ {
		if !o.Awaits(seq) {
			continue
		}
		if _, here, err := p.db.Get(entries.key(p.id, uint64(origin), seq)); here || err != nil {
			return seq - 1, err
		}
	}
	return o.Seq, err
}

// learnOutcomes reads them from the state, because a node that catches up by snapshot
// never applies its ops. It does so at once, because its next op has the log forget them.
func (p *Pool) learnOutcomes(tree meta.Tree, from, through uint64) error {
	all, err := tree.Outcomes(p.self, from)
	for seq, outcome := range all {
		if seq <= through && (outcome.Refusal != 0 || outcome.Copy != 0) {
			p.outcomes[seq] = outcome
			p.news++
		}
	}
	return err
}

func (p *Pool) occupied() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.runs) > 0
}

// waiting returns about how many ops have yet to commit, and zero only if none has.
func (p *Pool) waiting() (ops int64) {
	for _, r := range p.runs {
		ops += r.waiting()
	}
	return ops
}
