package pool

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/fluidfs/fluidfs/meta"
)

var errNoView = errors.New("only an eventual mount answers a change before it has a lease")

// Issue makes a change into this node's next op, or refuses it as the view has it.
// The op is then in the view, and survives the death of the process.
func (p *Pool) Issue(change meta.Change, content Content) (meta.Op, error) {
	return p.IssueFor(meta.RequestID{}, change, content)
}

// IssueFor is Issue for an op that is to have a receipt.
func (p *Pool) IssueFor(id meta.RequestID, change meta.Change, content Content) (meta.Op, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	op, err := p.number(id, change)
	switch {
	case err != nil:
		return op, err
	case p.view == nil:
		return op, errNoView
	case p.runs[p.self].ops >= p.set.limits.ownOps:
		return op, p.errFull()
	}
	op, trial, err := meta.Issue(p.view, p.self, op)
	if err != nil {
		return op, err
	}
	e := &Entry{Origin: p.self, Op: op, Content: content}
	if err := p.addOwn(e); err != nil {
		return op, err
	}
	return op, p.extend(e, trial)
}

func (p *Pool) errFull() error {
	return fmt.Errorf("%d changes in this container are waiting to commit, and no more can; bring the node in reach of a core node: %w",
		p.runs[p.self].ops, syscall.ENOSPC)
}

// Enqueue is Issue for a change whose caller waits for the log, so that it is neither
// checked nor shown. The channel gets its outcome, unless the pool is closed first.
func (p *Pool) Enqueue(change meta.Change) (<-chan meta.Outcome, error) {
	_, outcome, err := p.EnqueueFor(meta.RequestID{}, change, Content{})
	return outcome, err
}

// EnqueueFor is Enqueue for an op that is to have a receipt, and may have content.
func (p *Pool) EnqueueFor(id meta.RequestID, change meta.Change, content Content) (meta.Op, <-chan meta.Outcome, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	op, err := p.number(id, change)
	if err == nil && op.IsRequest() && p.runs[p.self].ops >= p.set.limits.ownOps {
		err = p.errFull() // ops about the session go in even so
	}
	if err != nil {
		return op, nil, err
	}
	op.Ahead, op.Eventual = true, true
	e := &Entry{Origin: p.self, Op: op, Content: content, hidden: true}
	if err := p.addOwn(e); err != nil {
		return op, nil, err
	}
	outcome := make(chan meta.Outcome, 1)
	p.callers[op.Seq] = outcome
	p.Hurry()
	return op, outcome, p.layLast(e)
}

// Inherit takes over the ops that a strong mount has left, under the same numbers,
// and numbers later ops past those that it has used. It returns once that is durable.
func (p *Pool) Inherit(left []Entry, lastSeq uint64, lastIno meta.Ino) error {
	if err := p.inherit(left, lastSeq, lastIno); err != nil {
		return err
	}
	if err := p.Sync(); err != nil {
		return err
	}
	return p.db.Sync() // the numbers may be all that is new
}

func (p *Pool) inherit(left []Entry, lastSeq uint64, lastIno meta.Ino) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state == nil {
		return ErrGone
	}
	applied, err := appliedIn(p.state, p.self)
	if err != nil {
		return err
	}
	for _, e := range left {
		if e.Op.Seq <= max(applied, p.runs[p.self].last) {
			continue
		}
		e.Origin, e.Op = p.self, e.Op.Eventually(p.set.opts.Name, meta.Forte{})
		p.place(&e.Op)
		if err := p.addOwn(&e); err != nil {
			return err
		}
		if err := p.layLast(&e); err != nil {
			return err
		}
	}
	// The ledger in memory may have its numbers from a state that is yet to be lost.
	var stored ledger
	if err := load(p.db, ledgers.key(p.id), stored.code); err != nil || lastSeq <= stored.seq && lastIno <= stored.ino {
		return err
	}
	ed := p.edit()
	ed.ledger.seq, ed.ledger.ino = max(p.ledger.seq, lastSeq), max(p.ledger.ino, lastIno)
	return ed.commit()
}

// Last returns the highest numbers that have been given out. Neither ever goes back,
// although the log may.
func (p *Pool) Last() (seq uint64, lastIno meta.Ino) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.ledger.seq, p.ledger.ino
}

func (p *Pool) number(id meta.RequestID, change meta.Change) (op meta.Op, _ error) {
	if p.state == nil {
		return op, ErrGone
	}
	op = meta.Op{Seq: p.ledger.seq + 1, Time: p.cfg.Now(), Change: change, Request: id, Name: p.set.opts.Name}
	term, err := p.term()
	if err != nil {
		return op, err
	}
	op.Term = term
	p.place(&op)
	op.Change, err = meta.Numbered(change, p.id, p.self, p.ledger.ino)
	return op, err
}

// term returns that of the node's session, in the state that its next op builds on.
func (p *Pool) term() (uint64, error) {
	if p.view != nil {
		return p.view.term(p.self)
	}
	all, err := meta.Tree{Reader: p.state}.Sessions()
	return all[p.self].Term, err
}

// place ranks an own op above all that this node has shown, and lists the foreign
// ops among those that its last op did not follow.
func (p *Pool) place(op *meta.Op) {
	op.Forte, op.Stamp, op.After = p.forte, p.cfg.Clock.Next(), nil
	if v := p.view; v != nil {
		op.Forte = later(v.forte, v.top.forte)
		for _, origin := range v.laid.origins() {
			if origin != p.self && v.laid[origin] > p.listed[origin] {
				op.After = append(op.After, meta.OpID{Origin: origin, Seq: v.laid[origin]})
			}
		}
	}
	op.Forte = later(op.Forte, p.runs[p.self].top.forte)
}

func later(a, b meta.Forte) meta.Forte {
	if a.Compare(b) < 0 {
		return b
	}
	return a
}

func (p *Pool) addOwn(e *Entry) error {
	ed := p.edit()
	e.Bytes = min(max(e.Bytes, 0), maxContentBytes)
	if err := ed.add(e); err != nil {
		return err
	}
	ed.ledger.seq, ed.ledger.mark = max(ed.ledger.seq, e.Op.Seq), min(ed.ledger.mark, e.Op.Seq-1)
	ed.ledger.ino = max(ed.ledger.ino, meta.LastInoOf(e.Op.Change))
	if err := ed.commit(); err != nil {
		return err
	}
	for _, id := range e.Op.After {
		p.listed[id.Origin] = id.Seq
	}
	p.synced = min(p.synced, e.Op.Seq-1)
	p.ring(p.issued)
	return nil
}
