package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
)

// ask runs one round: it calls buckets as planned, and hands their answers to
// take, one at a time, until that has enough. It turns to one more bucket whenever
// one fails, is overdue, or has answered in vain. With nobody left to turn to, it
// is content with the plan's least, and does not wait for any that is overdue or
// was suspect already.
//
// A call's context ends with the round.
func ask[T any](ctx context.Context, l *Log, p plan,
	call func(context.Context, *remote) (T, error), take func(place int, answer T) (enough bool),
) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	round, cancel := context.WithCancel(ctx)
	defer cancel()
	type reply struct {
		place  int
		answer T
		err    error
	}
	replies, awaited, rest := make(chan reply, len(p.order)), map[int]bool{}, p.order
	launch := func(delay time.Duration) {
		place := rest[0].place
		rest, awaited[place] = rest[1:], true
		l.work.Go(func() {
			if delay > 0 && wait.For(round, delay) != nil {
				return
			}
			answer, err := call(round, l.remotes[place])
			replies <- reply{place, answer, err}
		})
	}
	for range p.first {
		launch(p.delays[rest[0].place])
	}

	timer := time.NewTimer(p.patience)
	defer timer.Stop()
	var failures []error
	began, answers, late := time.Now(), 0, false
	hopeful := func(d distance) bool { return awaited[d.place] && !d.suspect && !late }
	for {
		another := false
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timer.C:
			for place := range awaited {
				l.remotes[place].distrust()
			}
			another, late = true, true
		case r := <-replies:
			delete(awaited, r.place)
			switch {
			case errors.Is(r.err, ErrNewerFormat):
				return r.err
			case r.err != nil:
				failures, another = append(failures, r.err), true
			case take(r.place, r.answer):
				return nil
			default:
				answers++
				if another = answers >= p.first; late && answers == p.least {
					// All were slow, so the fault is likely the client's own link.
					late = false
					timer.Reset(time.Since(began) / 2)
				}
			}
		}

		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case another && len(rest) > 0:
			launch(0)
			late = false
			timer.Reset(p.patience)
		case answers >= p.least && !slices.ContainsFunc(p.order, hopeful):
			return nil
		case len(awaited) == 0:
			return fmt.Errorf("%w: %w", ErrNoQuorum, errors.Join(failures...))
		}
	}
}

// atLeast is a take that only counts.
func atLeast(n int) func(int, struct{}) bool {
	return func(int, struct{}) bool {
		n--
		return n <= 0
	}
}
