package cpaxos

import (
	"bytes"
	"context"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// Append proposes a value for the slot after a position, and returns the entry that
// was chosen there, whoever proposed it. Equal values cannot be told apart.
//
// After an error that wraps ErrUnknown, the value may be chosen, for that slot
// only. Reading the slot tells, unless it has been trimmed, and so does proposing
// any value for it. After other errors this call has had no vote, and will have none.
func (l *Log) Append(ctx context.Context, at Position, value []byte) (Entry, error) {
	if len(value) == 0 || len(value) > MaxValueBytes {
		return Entry{}, fmt.Errorf("a value has from 1 to %d bytes, and this one has %d", MaxValueBytes, len(value))
	}
	if err := l.anchor(ctx, at); err != nil {
		return Entry{}, err
	}
	return l.propose(ctx, at, l.successors(at, [maxBuckets]bucket.Incarnation{}), value)
}

// propose is Append, which also says who is to vote on the slots that follow. Nobody
// begins those without knowing this one, so each slot has one set of acceptors.
func (l *Log) propose(ctx context.Context, at Position, next lives, value []byte) (Entry, error) {
	slot := at.slot + 1
	for _, r := range l.remotes {
		l.prefetch(r.acceptor(at.lives), slot+1)
	}
	if err := l.giveWay(ctx); err != nil {
		return Entry{}, err
	}
	// A vote erases the one that its register held, so that slot needs its marks first.
	if err := l.secure(ctx, at, slot-min(slot, ringSlots)); err != nil {
		return Entry{}, err
	}
	own := Entry{Position{slot: slot, secured: l.marking.securedAt(at), lives: next}, value}
	if next != at.lives {
		own.secured = slot // see adopt
	}
	in, p := l.newInstance(slot, at.lives), own.encode()
	in.own = p.digest()
	in.proposals[in.own] = p

	e, err := in.conclude(ctx, at)
	switch {
	case err == nil && bytes.Equal(e.Value, value):
		l.won()
	case err == nil:
		l.lost(slot)
	case in.offered.Load() > 0:
		err = fmt.Errorf("%w: %w", ErrUnknown, err)
	}
	return e, err
}

// conclude decides the slot after a position, and sees to the marks.
func (in *instance) conclude(ctx context.Context, at Position) (Entry, error) {
	l := in.log
	p, err := in.decide(ctx)
	if err != nil {
		return Entry{}, err
	}
	// A proposer that lost leaves the marks to the winner, or else to the next one.
	if d, _ := in.tally.chosen(); in.led && (d == in.own || in.tally.highest() != fastBallot) {
		l.mark(at, in.slot, p)
		l.markThrough(at, at.slot)
	}
	return l.adopt(ctx, at, p)
}

// adopt returns the entry that was chosen after a position. If that changes the
// acceptors, the marks are secured first, since whoever holds the new position no
// longer knows whom to ask about earlier slots.
func (l *Log) adopt(ctx context.Context, at Position, p proposal) (Entry, error) {
	e, err := p.decode(at.slot + 1)
	if err != nil || e.lives == at.lives {
		return e, err
	}
	if err := l.secure(ctx, at, e.slot); err != nil {
		return Entry{}, err
	}
	return e, nil
}
