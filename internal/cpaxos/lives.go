package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// A register that is lost, damaged or rolled back cannot be mended, since nobody
// knows what it had promised. The log gives its bucket a new life instead: a fresh
// ring, with a say only in later slots, in which no earlier one can have had any.

var (
	errForgetful = errors.New("the bucket has lost its votes, and has no say until it is admitted anew")
	errWentBack  = fmt.Errorf("%w: it has been put back to an older copy, or partly emptied", errForgetful)
	errAhead     = errors.New("the buckets have been put back to an older copy than this machine has seen: " +
		"copy out what it has, and start every machine with a new data directory")
)

func (a *acceptor) checkLife(ctx context.Context) error {
	if err := a.Check(ctx); err != nil {
		return err
	}
	return a.living(ctx)
}

// living fails if the bucket is known to be in another life, or cannot be asked.
func (a *acceptor) living(ctx context.Context) error {
	life, err := a.Incarnation(ctx)
	if err == nil && life < a.incarnation { // the log knows of a life that this client has yet to see
		if err = a.Check(ctx); err == nil {
			life, err = a.Incarnation(ctx)
		}
	}
	if err == nil && life != a.incarnation {
		err = errForgetful
	}
	if err != nil {
		a.distrust()
	}
	return err
}

// blame has this client's next proposal replace an acceptor.
func (l *Log) blame(a *acceptor, cause error) error {
	if a.distrust(); !a.faulty.Swap(true) && l.harmed != nil {
		l.harmed(a.place, cause)
	}
	return fmt.Errorf("%w: %w", errForgetful, cause)
}

// disown is for an acceptor that has shown an earlier state after a later one.
func (l *Log) disown(a *acceptor) error {
	a.forgetful.Store(true)
	if err := a.checkLife(l.alive); errors.Is(err, errForgetful) || errors.Is(err, bucket.ErrNoBucket) {
		return errors.Join(errForgetful, err) // it was emptied, and its next incarnation will be admitted
	}
	_ = l.blame(a, errWentBack)
	return errWentBack
}

// successors returns the lives to propose for the slots after the one that follows a
// position, given the incarnations that the buckets are known to be in.
func (l *Log) successors(at Position, present [maxBuckets]bucket.Incarnation) lives {
	next := at.lives
	for place, r := range l.remotes {
		if a := r.acceptor(at.lives); present[place] > a.incarnation || a.faulty.Load() {
			next[place] = life{max(present[place], a.incarnation), at.slot + 1}
		}
	}
	return next
}

// admit has the log say that each bucket votes in a sound life of its present incarnation.
func (l *Log) admit(ctx context.Context, at Position) (Position, error) {
	var present [maxBuckets]bucket.Incarnation
	l.each(func(r *remote) error {
		if incarnation, err := r.Incarnation(ctx); err == nil {
			present[r.place] = incarnation
		}
		return nil
	})
	for l.successors(at, present) != at.lives {
		end, err := l.Read(ctx, at, func(Entry) error { return nil })
		if err != nil {
			return at, err
		}
		if next := l.successors(end, present); next != end.lives {
			e, err := l.propose(ctx, end, next, nil)
			if err != nil {
				return at, err
			}
			end = e.Position
		}
		at = end
	}
	return at, errors.Join(l.each(func(r *remote) error {
		if a := r.acceptor(at.lives); present[r.place] != 0 && errors.Is(a.living(ctx), errForgetful) {
			return fmt.Errorf("bucket %d has been replaced, or put back to a copy from before it was last emptied: mount with its replacement, or empty it", r.place+1)
		}
		return nil
	})...)
}

// anchor makes sure, once, that the log has come as far as the position with which a
// client starts. A majority voted on that slot, so every majority must know of it.
func (l *Log) anchor(ctx context.Context, at Position) error {
	if l.anchored.Load() || slices.ContainsFunc(at.lives[:], func(v life) bool { return v.admitted == at.slot }) {
		l.anchored.Store(true) // no acceptor of the position's has voted yet
		return nil
	}
	known := false
	err := ask(ctx, l, l.rank(reading).plan(l.quorums.majority, 0), func(_ context.Context, r *remote) (stored, error) {
		return l.load(r.acceptor(at.lives), at.slot, head)
	}, func(_ int, s stored) bool {
		known = s.slot >= at.slot
		return known
	})
	if err == nil && !known {
		return errAhead
	} else if err != nil && !errors.Is(err, errForgetful) { // of those, the marks will tell
		return err
	}
	l.anchored.Store(true)
	return nil
}
