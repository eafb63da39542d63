package pool

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// tidy drops ops, rebuilds the view and deletes old ones. Since it does one thing at a
// time, no op is dropped that a view in the making has yet to read.
func (p *Pool) tidy(ctx context.Context) error {
	var rebuiltAt time.Time
	var purged []byte
	for ctx.Err() == nil {
		busy, err := p.sweep()
		if err == nil && !busy {
			busy, err = p.purge(&purged)
		}
		if err != nil {
			return err
		}
		at, stale := p.nextRebuild(rebuiltAt)
		switch rest := time.Until(at); {
		case stale && rest <= 0:
			if err := p.rebuild(ctx); err != nil {
				return err
			}
			rebuiltAt = time.Now()
		case busy:
		case stale:
			_ = wait.ForOr(ctx, rest, p.untidy)
		default:
			_ = p.untidy.Wait(ctx)
		}
	}
	return ctx.Err()
}

// sweep drops a page of each origin's committed ops, and reports whether there were any.
func (p *Pool) sweep() (busy bool, err error) {
	p.mu.Lock()
	var done []*cursor
	for origin, r := range p.runs {
		if r.first <= r.applied {
			done = append(done, p.cursorIn(origin, 0, r.applied))
		}
	}
	p.mu.Unlock()
	for _, c := range done {
		if err := c.turn(); err != nil {
			return false, err
		}
		if c.origin == p.self {
			p.report(c.page)
		}
		if err := p.drop(c.origin, c.page, c.read); err != nil {
			return false, err
		}
	}
	return len(done) > 0, nil
}

// report tells what became of own ops that have committed.
func (p *Pool) report(settled []Entry) {
	for i := range settled {
		e := &settled[i]
		p.mu.Lock()
		caller, outcome := p.callers[e.Op.Seq], p.outcomes[e.Op.Seq]
		delete(p.callers, e.Op.Seq)
		delete(p.outcomes, e.Op.Seq)
		if e.hidden {
			p.news++
		}
		p.mu.Unlock()
		if caller != nil {
			caller <- outcome
		} else if !e.hidden && outcome != (meta.Outcome{}) {
			p.cfg.Settled(e.Op, outcome)
		}
	}
}

// drop removes all of an origin's ops up to one.
func (p *Pool) drop(origin ident.Node, settled []Entry, through uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	ed, r := p.edit(), p.runs[origin]
	if r.applied < through {
		return nil // a failover has just taken them back
	}
	r.first = through + 1
	ed.runs[origin] = r
	for i := range settled {
		ed.remove(&settled[i])
	}
	if origin == p.self {
		p.stall = nil
	}
	defer p.signal()
	return ed.commit()
}

// purge deletes some keys of a view that is done with, going on from where it left off,
// and reports whether there was one.
func (p *Pool) purge(from *[]byte) (busy bool, err error) {
	p.mu.Lock()
	garbage := p.garbage
	p.mu.Unlock()
	if len(garbage) == 0 {
		return false, nil
	}
	checkpoint := checkpoints.key(p.id, garbage[0])
	if *from == nil {
		var void kv.Batch
		void.Put(checkpoint, nil)
		if err := p.db.Write(&void); err != nil {
			return false, err
		}
	}
	if *from, err = p.db.DeleteSome(scratch.key(p.id, garbage[0]), *from); *from != nil || err != nil {
		return true, err
	}
	p.mu.Lock()
	p.garbage = p.garbage[1:]
	p.mu.Unlock()
	var b kv.Batch
	b.Delete(checkpoint)
	return true, p.db.Write(&b)
}
