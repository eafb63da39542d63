package pool

import (
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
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
