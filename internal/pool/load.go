package pool

import (
	"slices"
	"time"
)

// drives reports whether this node is to propose a lane's ops.
func (c *carrier) drives(l *lane) (bool, error) {
	turn := time.Duration((c.p.self+l.origin)%stepInTurns) * tick
	if l.steppedIn = l.steppedIn || c.now.Sub(l.movedAt) >= stepInDelay+turn; l.steppedIn || l.origin == c.p.self {
		return true, nil
	}
	for _, other := range c.lanes {
		if other.buildsOn(l, func(*shipment) bool { return true }) {
			return true, nil
		}
	}
	// Own ops that overtook these would win conflicts that the views have them lose.
	own := c.lanes[c.p.self]
	if own == nil || own.sent >= own.rest.through {
		return false, nil
	}
	next, err := l.rest.peek()
	if len(l.queue) > 0 {
		next = l.head()
	}
	return next != nil && next.rank().before(own.run.top), err
}

// load puts ops into shipments, by rank, until it comes to a lane that is full and moving.
func (c *carrier) load(lanes []*lane) error {
	var driven merge
	for _, l := range lanes {
		if drives, err := c.drives(l); err != nil {
			return err
		} else if drives {
			driven = append(driven, l.rest)
		} else {
			l.cut(0)
		}
	}
	for {
		e, from, err := driven.first()
		if e == nil {
			return err
		}
		l := c.lanes[e.Origin]
		unmet, err := c.unmet(e)
		switch last := len(l.queue) - 1; {
		case err != nil:
			return err
		case e.Op.Seq <= l.run.applied:
		case last >= 0 && len(unmet) == 0 && l.queue[last].takes(e) && !c.interrupted(l.queue[last], e):
			l.queue[last].add(e)
		case !l.full():
			l.queue = append(l.queue, &shipment{entries: []Entry{*e}, bytes: e.size})
			for _, id := range unmet {
				if needed := c.lanes[id.Origin]; needed != nil && !slices.Contains(driven, needed.rest) {
					driven = append(driven, needed.rest)
				}
			}
		case l.stuck(c.now):
			driven = slices.DeleteFunc(driven, func(other *cursor) bool { return other == from })
			continue
		default:
			return nil
		}
		from.pop()
	}
}

// interrupted reports whether another lane has a shipment that ranks between one and an op.
func (c *carrier) interrupted(s *shipment, next *Entry) bool {
	top := s.entries[len(s.entries)-1].rank()
	for _, l := range c.lanes {
		if n := len(l.queue); n > 0 {
			if r := l.queue[n-1].first().rank(); top.before(r) && r.before(next.rank()) {
				return true
			}
		}
	}
	return false
}
