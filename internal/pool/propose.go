package pool

import (
	"context"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// propose sends the shipments that are secured, by rank. One that is not holds up
// the rest for as long as its lane is moving.
func (c *carrier) propose(ctx context.Context, lanes []*lane) error {
	for {
		lanes = slices.DeleteFunc(lanes, func(l *lane) bool {
			return l.next() < 0 || l.held || l.probing && l.inFlight() || l.queue[l.next()].attempt == nil
		})
		if len(lanes) == 0 {
			return nil
		}
		l := slices.MinFunc(lanes, func(a, b *lane) int {
			return a.queue[a.next()].first().rank().compare(b.queue[b.next()].first().rank())
		})
		s := l.queue[l.next()]
		due, skips, err := c.due(l, s)
		switch secured := wait.Closed(s.attempt.done); {
		case err != nil:
			return err
		case due && s.expired(c.now, c.collection):
			for _, s := range l.queue[l.next():] {
				if s.attempt != nil && s.expired(c.now, c.collection) {
					c.secure(ctx, s)
				}
			}
		case due && !secured && !l.stuck(c.now):
			return nil
		case !due || !secured:
			lanes = slices.DeleteFunc(lanes, func(other *lane) bool { return other == l })
		case s.attempt.err != nil && ctx.Err() != nil:
			return ctx.Err()
		case s.attempt.err != nil:
			c.failed(l, s)
		default:
			if err := c.send(ctx, l, s, skips); err != nil {
				return err
			}
		}
	}
}

// due reports whether all that a shipment builds on has committed, or is ahead of it on
// the way to the log, or else has been lost in a failover and is to be skipped.
func (c *carrier) due(l *lane, s *shipment) (due, skips bool, _ error) {
	unmet, err := c.unmet(s.first())
	if err != nil {
		return false, false, err
	}
	for _, id := range unmet {
		if other := c.lanes[id.Origin]; !c.carries(id) {
			skips = true
		} else if other.proposed() < id.Seq || other.probing {
			return false, false, nil
		}
	}
	hole := s.first().Op.Seq > l.proposed()+1
	reached, err := appliedIn(c.state, l.origin)
	skipped := l.run.applied < reached
	if !hole && !skips && !skipped {
		return true, false, err
	}
	// To go on without an origin's ops is for that origin, unless the log has done so already,
	// or it keeps this node waiting. If it has them after all, they commit out of order.
	entitled := !hole || skipped || c.speaksFor(l) || c.holdsUpOwn(l) && c.now.Sub(l.movedAt) >= skipPatience
	due = entitled && c.forte.Generation != 0 && !l.inFlight() && !slices.ContainsFunc(unmet, c.carries) && c.p.cfg.MaySkip()
	return due, true, err
}

// carries reports whether an uncommitted op is in the pool.
func (c *carrier) carries(id meta.OpID) bool {
	l := c.lanes[id.Origin]
	return l != nil && max(l.run.applied+1, l.run.first) <= id.Seq && id.Seq <= l.run.last
}

// speaksFor reports whether this node may give up on ops of a lane's origin.
func (c *carrier) speaksFor(l *lane) bool {
	return l.origin == c.p.self || c.p.set.opts.Removed(l.origin)
}

// holdsUpOwn reports whether this node's ops are in a lane, or wait for it.
func (c *carrier) holdsUpOwn(l *lane) bool {
	own := c.lanes[c.p.self]
	return own != nil && (own == l || own.buildsOn(l, func(*shipment) bool { return true }))
}

// send proposes a shipment, unless it turns out to need more blobs than were secured.
func (c *carrier) send(ctx context.Context, l *lane, s *shipment, skips bool) error {
	if more, err := c.dropUnfounded(s, l.run.applied); err != nil {
		return err
	} else if more {
		c.secure(ctx, s)
		return nil
	}
	cmd := s.command(l.run.applied)
	cmd.Seen, cmd.Skips, cmd.More = l.run.applied, skips, s.through() < l.run.last
	// Its receipts may be good for longer, but not those of the uncommitted ops that it builds on.
	cmd.Collection = c.collection
	c.log.Propose(cmd.Encode())
	s.proposedAt, s.proposedIn, l.sent = c.now, c.collection, max(l.sent, s.through())
	return nil
}

// failed deals with a lane's next shipment, whose blobs could not be secured.
func (c *carrier) failed(l *lane, s *shipment) {
	i, err := l.next(), s.attempt.err
	switch lost := errors.Is(err, replication.ErrLost); {
	case lost && len(s.entries) > 1: // find the op, so that it holds up no earlier one
		l.queue = slices.Replace(l.queue, i, i+1, s.halves()...)
		l.unload(0, slices.IndexFunc(l.queue, func(s *shipment) bool { return s.through() > l.run.applied }))
	case lost && c.speaksFor(l): // to others it may only seem lost
		c.abandoned[s.first().ID()] = true
		s.first().Op.Change, s.attempt = &meta.Abandon{}, nil
		l.cut(i + 1)
	case c.holdsUpOwn(l):
		c.p.stalled(err)
		s.attempt, l.retryAt = nil, c.now.Add(retryDelay)
	default:
		c.p.set.opts.Log.Debug("cannot store the content of another node's change", "container", c.p.id, "op", s.first().ID(), "cause", err)
		s.attempt, l.retryAt = nil, c.now.Add(maxResendDelay)
	}
	c.p.loadable.Ring()
}
