package cpaxos

import (
	"context"
	"errors"
	"math"
)

// readAheadSlots is how many marks a reader that is behind fetches at once.
const readAheadSlots = 32

// Read yields, in order, every entry after a position that was chosen before the
// call, and perhaps later ones. It returns how far it came, also with an error.
// If at most one slot is new, it takes one round trip to the nearest majority.
func (l *Log) Read(ctx context.Context, from Position, yield func(Entry) error) (Position, error) {
	return l.follow(ctx, from, []uint64{2, ringSlots}, yield)
}

// Poll is Read for when news is unlikely. If there is none, it costs one request
// to each of the nearest majority. If there is, it takes a round trip more.
func (l *Log) Poll(ctx context.Context, from Position, yield func(Entry) error) (Position, error) {
	return l.follow(ctx, from, []uint64{1, 2, ringSlots}, yield)
}

// reader is one pass over slots that have the same acceptors.
type reader struct {
	log   *Log
	at    Position
	marks map[uint64]*future[proposal]
}

func (l *Log) follow(ctx context.Context, at Position, stages []uint64, yield func(Entry) error) (Position, error) {
	if err := l.anchor(ctx, at); err != nil {
		return at, err
	}
	for {
		r := reader{log: l, at: at, marks: map[uint64]*future[proposal]{}}
		done, err := r.pass(ctx, stages, yield)
		if at = r.at; done || err != nil {
			return at, err
		}
	}
}

// pass reports whether it reached the end, which it finds first, so that writers
// cannot keep it going.
func (r *reader) pass(ctx context.Context, stages []uint64, yield func(Entry) error) (done bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	end, err := r.findEnd(ctx, stages)
	if done = err == nil; errors.Is(err, errForgetful) {
		end = r.at.slot + 1 // the marks may lead to the acceptors of today
	} else if err != nil {
		return false, err
	}
	for of := r.at.lives; r.at.slot < end; {
		e, err := r.next(ctx, end)
		if errors.Is(err, errOpen) {
			return true, nil
		}
		if err == nil {
			err = yield(e)
		}
		if err != nil {
			return false, err
		}
		if r.at = e.Position; e.lives != of {
			return false, nil // the end was found by asking the wrong acceptors
		}
	}
	return done, nil
}

// findEnd returns a slot after which none had been chosen. Slots are chosen in order,
// so any open one is a bound. Each stage says how many registers to have asked for
// one, and the search stops once no other register can have a lower.
func (r *reader) findEnd(ctx context.Context, stages []uint64) (uint64, error) {
	l, of, first := r.log, r.at.lives, r.at.slot+1
	open, asked := uint64(math.MaxUint64), first
	for _, registers := range stages {
		if registers > 1 {
			r.request(ctx, first, nearest)
		}
		var looks []*future[uint64]
		for slot := asked; slot < first+registers; slot++ {
			looks = append(looks, start(l, func() (uint64, error) { return l.firstOpen(ctx, slot, of) }))
		}
		for _, look := range looks {
			slot, err := look.wait(ctx)
			if err != nil {
				return 0, err
			}
			if open = min(open, slot); open <= asked {
				return open - 1, nil
			}
			asked++
		}
	}
	return open - 1, nil
}

// firstOpen asks the nearest majority about a slot's register, and returns the
// first slot from there on that it serves and that was surely not chosen.
func (l *Log) firstOpen(ctx context.Context, slot uint64, of lives) (uint64, error) {
	p := l.planVotes(reading, l.quorums.majority, 0)
	for _, d := range p.order[p.first:] {
		l.prefetch(l.remotes[d.place].acceptor(of), slot) // for the fast ballot of an Append
	}
	states := map[int]state{}
	err := ask(ctx, l, p, func(_ context.Context, r *remote) (stored, error) {
		return l.load(r.acceptor(of), slot, head)
	}, func(place int, s stored) bool {
		states[place] = s.state
		return len(states) == p.least
	})
	t := tally{quorums: l.quorums, slot: slot}
	for _, s := range states {
		t.slot = max(t.slot, s.slot)
	}
	for place, s := range states {
		t.hear(place, s)
	}
	if t.open() {
		return t.slot, err
	}
	return t.slot + ringSlots, err
}

func (r *reader) request(ctx context.Context, slot uint64, far reach) {
	if r.marks[slot] == nil {
		sharing := len(r.marks) + 1
		r.marks[slot] = start(r.log, func() (proposal, error) { return r.log.fetchMark(ctx, slot, far, sharing) })
	}
}

// next returns the next entry: from its mark, or failing that from the acceptors.
func (r *reader) next(ctx context.Context, end uint64) (Entry, error) {
	l, slot := r.log, r.at.slot+1
	for ahead := slot; ahead <= end && ahead < slot+readAheadSlots; ahead++ {
		r.request(ctx, ahead, reach(ahead < end)) // the last may well have no mark yet
	}
	p, _ := r.marks[slot].wait(ctx)
	delete(r.marks, slot)
	if p == nil {
		return l.newInstance(slot, r.at.lives).conclude(ctx, r.at)
	}
	return l.adopt(ctx, r.at, p)
}
