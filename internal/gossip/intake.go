package gossip

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	// haulStepBytes is how much content is fetched before the ops that have theirs are shown.
	haulStepBytes = 32 << 20

	firstRefusal = 100 * time.Millisecond
	lastRefusal  = 30 * time.Second
)

// delivery is a page with ops, on its way into the pool.
type delivery struct {
	page
	from  ident.Node
	relay bool
	pool  *pool.Pool
	blobs Blobs
}

// refusal keeps a peer from sending, round after round, ops of a container
// that this node cannot take, or is still fetching the content of.
type refusal struct {
	hauling bool
	until   time.Time
	span    time.Duration
}

func (s *Service) refuses(from ident.Node, id ident.Container) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.peer(from).refusals[id]
	return r.hauling || time.Now().Before(r.until)
}

// admit takes the ops whose content came with them, and leaves the rest to a haul.
func (s *Service) admit(d delivery) (taken int, all bool) {
	if d.pool == nil || d.blobs == nil {
		return 0, false
	}
	ctx, cancel := context.WithTimeout(s.life, callTimeout)
	defer cancel()
	taken, err := s.accept(d, func(ops []meta.OpID) (int, error) { return d.blobs.Carry(ctx, d.from, ops, d.parcel, 0) })
	if errors.Is(err, replication.ErrOverBudget) && s.startHaul(d) {
		return taken, false
	}
	return taken, s.conclude(d, err)
}

func (s *Service) accept(d delivery, carry func([]meta.OpID) (int, error)) (int, error) {
	taken, err := d.pool.Accept(d.ops, carry)
	if taken > 0 {
		s.stir()
		if d.relay {
			s.passOn(d)
		}
	}
	return taken, err
}

// conclude reports whether the pool has all of a delivery. If it should have,
// the sender is refused for a while.
func (s *Service) conclude(d delivery, failure error) (all bool) {
	own, err := d.pool.Summary(d.summary.Vector)
	all = err == nil && covers(own.Vector, d.ops)
	if failure = errors.Join(failure, err); failure != nil {
		s.config.Log.Debug("ops of a peer were not taken", "peer", d.from, "container", d.container, "cause", failure)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	refusals := s.peer(d.from).refusals
	switch r := refusals[d.container]; {
	case r.hauling:
	case all:
		delete(refusals, d.container)
	case failure != nil || !d.guess:
		span := min(max(2*r.span, firstRefusal), lastRefusal)
		refusals[d.container] = refusal{until: time.Now().Add(span), span: span}
	}
	return all
}

// startHaul reports whether content is now being fetched from the sender. That
// can take hours, so no round waits for it.
func (s *Service) startHaul(d delivery) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	refusals := s.peer(d.from).refusals
	r := refusals[d.container]
	if r.hauling {
		return true
	}
	if !s.hauls.take() {
		return false
	}
	refusals[d.container] = refusal{hauling: true, span: r.span}
	s.tasks.Go(func() {
		defer s.hauls.free()
		err := s.haul(d)
		s.mu.Lock()
		refusals[d.container] = r
		s.mu.Unlock()
		if s.conclude(d, err) {
			// Whatever was refused meanwhile need not wait until a round falls on this peer.
			s.tasks.Go(func() {
				s.run(&talk{Service: s, peer: d.from, pulls: true, errands: []errand{{container: d.container, asks: true}}})
			})
		}
	})
	return true
}

func (s *Service) haul(d delivery) error {
	for {
		stepped := false
		taken, err := s.accept(d, func(ops []meta.OpID) (int, error) {
			n, err := d.blobs.Carry(s.life, d.from, ops, d.parcel, haulStepBytes)
			if n == 0 && errors.Is(err, replication.ErrOverBudget) { // one op is more than a step
				n, err = d.blobs.Carry(s.life, d.from, ops[:1], d.parcel, math.MaxInt64)
			}
			stepped = n > 0 && n < len(ops)
			return n, err
		})
		if !stepped || taken == 0 {
			return err
		}
	}
}
