package pool

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

func (p *Pool) load() error {
	if err := load(p.db, ledgers.key(p.id), p.ledger.code); err != nil {
		return err
	}
	return scan(p.db, runs.key(p.id), func(key, value []byte) error {
		var r run
		err := decode(key, value, r.code)
		p.runs[ident.Node(keyNumber(key, 1))] = r
		p.cfg.Clock.Observe(r.top.scalar)
		return err
	})
}

// edit is a change to a pool, which reaches the disk as a whole before it shows.
// It is made and committed under the pool's lock.
type edit struct {
	p      *Pool
	batch  kv.Batch
	runs   map[ident.Node]run // those that change
	ledger ledger
}

func (p *Pool) edit() *edit { return &edit{p: p, runs: map[ident.Node]run{}, ledger: p.ledger} }

func (ed *edit) run(origin ident.Node) (r run, exists bool) {
	if r, exists = ed.runs[origin]; !exists {
		r, exists = ed.p.runs[origin]
	}
	return r, exists
}

// add appends an op to those of its origin.
func (ed *edit) add(e *Entry) (err error) {
	r, exists := ed.run(e.Origin)
	if !exists {
		r.first = e.Op.Seq
		if r.applied, err = appliedIn(ed.p.state, e.Origin); err != nil {
			return err
		}
	}
	record := codec.Encode(e.Code)
	ed.batch.Put(entries.key(ed.p.id, uint64(e.Origin), e.Op.Seq), record)
	e.size, r.last, r.top = len(record), e.Op.Seq, e.rank()
	ed.count(r, e, +1)
	return nil
}

// remove deletes an op. The caller sees to the bounds of its run.
func (ed *edit) remove(e *Entry) {
	r, _ := ed.run(e.Origin)
	ed.batch.Delete(entries.key(ed.p.id, uint64(e.Origin), e.Op.Seq))
	ed.count(r, e, -1)
}

func (ed *edit) count(r run, e *Entry, sign int64) {
	r.add(e, sign)
	ed.runs[e.Origin] = r
	if e.Origin == ed.p.self && e.Op.Seq > ed.ledger.shared {
		ed.ledger.unshared.add(e, sign)
	}
}

func (ed *edit) commit() error {
	p := ed.p
	if p.closed {
		return ErrGone
	}
	for origin, r := range ed.runs {
		if key := runs.key(p.id, uint64(origin)); r.ops == 0 {
			ed.batch.Delete(key)
		} else {
			ed.batch.Put(key, codec.Encode(r.code))
		}
	}
	ed.batch.Put(ledgers.key(p.id), codec.Encode(ed.ledger.code))
	if err := p.db.Write(&ed.batch); err != nil {
		return err
	}
	for origin, r := range ed.runs {
		if p.runs[origin] = r; r.ops == 0 {
			delete(p.runs, origin)
		}
	}
	p.ledger = ed.ledger
	return nil
}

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
	p.forte, p.sealed = meta.Forte{Generation: in.Generation, Index: index}, in.Sealed
	p.ledger.seq, p.ledger.ino, p.synced = max(p.ledger.seq, own.Seq), max(p.ledger.ino, own.LastIno), max(p.synced, own.Seq)
	for origin, r := range p.runs {
		was := r.applied
		if r.applied, err = appliedIn(tree.Reader, origin); err != nil {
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

// waiting returns about how many ops have yet to commit, and zero only if none has.
func (p *Pool) waiting() (ops int64) {
	for _, r := range p.runs {
		ops += r.waiting()
	}
	return ops
}
