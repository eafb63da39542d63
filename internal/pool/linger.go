package pool

import (
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// BucketLinger is Options.Linger for a log in which each slot costs money.
	BucketLinger = 5 * time.Second
	// lullShare is the part of that after which a pause in the ops ends the wait.
	lullShare = 5
)

// linger is how far own ops have been let go to the log.
type linger struct {
	through uint64
	awaited uint64 // the last that somebody has waited for
	last    uint64 // that was free, as of the last look

	firstAt, lastAt time.Time // when the first that is held was seen, and the last
}

// ripe is free, less the own ops that are waiting for company.
func (p *Pool) ripe(origin ident.Node, now time.Time) uint64 {
	l, free, limit := &p.linger, p.free(origin), p.set.opts.Linger
	if origin != p.self || limit == 0 || free <= l.through {
		return free
	}
	if l.last <= l.through {
		l.firstAt = now
	}
	if l.last != free {
		l.last, l.lastAt = free, now
	}
	plenty := free >= max(l.through, p.runs[origin].applied)+maxLaneOps
	if plenty || l.awaited > l.through || now.Sub(l.firstAt) >= limit || now.Sub(l.lastAt) >= limit/lullShare {
		l.through = free
	}
	return l.through
}

// await ends the lingering of the own ops up to one.
func (p *Pool) await(seq uint64) {
	if p.set.opts.Linger > 0 && p.holds(seq) && seq > p.linger.awaited {
		p.linger.awaited = seq
		p.ring(p.loadable)
	}
}
