package pool

import "context"

// Status counts the ops in a pool, and the bytes of their new content.
type Status struct {
	Own, Unshared, Carried                int // Unshared are own ops that no other node is known to have
	OwnBytes, UnsharedBytes, CarriedBytes int64

	Stalled error // why own ops cannot move, other than for want of a quorum
	Sealed  bool  // the container takes no more of them
}

// Status reads no disk.
func (p *Pool) Status() Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	own, unshared, carried := p.runs[p.self], p.ledger.unshared, p.carried()
	s := Status{
		Own: int(own.ops), Unshared: int(unshared.ops), Carried: int(carried.ops),
		OwnBytes: own.contentBytes, UnsharedBytes: unshared.contentBytes, CarriedBytes: carried.contentBytes,
		Sealed: p.sealed,
	}
	if p.stall != nil {
		s.Stalled = p.stall.err
	}
	return s
}

func (p *Pool) carried() (sum tally) {
	for origin, r := range p.runs {
		if origin != p.self {
			sum = tally{sum.ops + r.ops, sum.contentBytes + r.contentBytes, sum.recordBytes + r.recordBytes}
		}
	}
	return sum
}

// Changed returns a channel that is closed when ops next enter the pool or leave it.
// An own op counts once it is synced.
func (p *Pool) Changed() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.listen()
}

func (p *Pool) listen() <-chan struct{} {
	if p.changed == nil {
		p.changed = make(chan struct{})
	}
	return p.changed
}

func (p *Pool) signal() {
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
}

// Holds reports whether an own op, or one before it, has yet to commit and be reported.
func (p *Pool) Holds(seq uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.holds(seq)
}

func (p *Pool) holds(seq uint64) bool {
	own, exists := p.runs[p.self]
	return exists && own.first <= seq
}

// Wait returns once Holds is false, or when the own ops next stall.
func (p *Pool) Wait(ctx context.Context, seq uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if seq > p.synced {
		p.Hurry()
	}
	p.await(seq)
	for earlier := p.stall; ; {
		switch {
		case p.closed:
			return ErrGone
		case !p.holds(seq):
			return nil
		case p.stall != nil && p.stall != earlier:
			return p.stall.err
		case ctx.Err() != nil:
			return ctx.Err()
		}
		changed := p.listen()
		p.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		p.mu.Lock()
	}
}

// stalled fails those who wait now. Their ops stay.
func (p *Pool) stalled(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stall == nil {
		p.set.opts.Log.Warn("changes cannot commit until their content is stored", "container", p.id, "cause", err)
	}
	p.stall = &stall{err}
	p.signal()
}
