package ledger

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/cpaxos"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// A node waits a quarter of the time since the last slot before it asks for the next.
	pollShare = 4
	minPoll   = time.Second
	maxPoll   = time.Minute

	// After a failure it waits ever longer, though never so long that a sync would time out.
	minRetry = 500 * time.Millisecond
	maxRetry = 15 * time.Second
)

// maxLosses is how many slots a node loses in a row before it reads on, which is faster.
const maxLosses = 2

// fatal is an error that trying again cannot mend: the disk's, a machine's or the format's.
type fatal struct{ error }

func (f fatal) Unwrap() error { return f.error }

// runner is the one goroutine that changes the state.
type runner struct {
	*Ledger
	background sync.WaitGroup
	answerable bool // for the next snapshot

	offer   *offer
	losses  int // of slots, since the last read
	retry   time.Duration
	waiting []*round // for a look that has begun and not succeeded

	activeAt  time.Duration // of the last slot
	foreignAt time.Duration // of the last that was another node's
	lookedAt  time.Duration // when the log's end was last seen
}

// offer is the front of the queue as a value. It stays the same until it is chosen, since
// one that seemed to fail may have been.
type offer struct {
	nonce    uint64
	value    []byte
	commands int
	tried    uint64 // the last slot that it was offered for
}

// Run follows the log and commits commands until ctx ends. Buckets that are out of reach
// are tried for ever, so an error is this node's own. It may be called once.
func (l *Ledger) Run(ctx context.Context) error {
	now := l.cfg.Uptime()
	r := &runner{Ledger: l, answerable: l.cfg.Writer != 0, losses: maxLosses, retry: minRetry, activeAt: now, foreignAt: now}
	running, cancel := context.WithCancel(ctx)
	r.background.Go(func() { l.keepRepaired(running) })
	err := r.run(running)
	cancel()
	r.background.Wait()

	l.mu.Lock()
	defer l.mu.Unlock()
	defer close(l.stopped)
	if l.err = err; ctx.Err() != nil {
		l.err, err = ErrStopped, nil
	}
	return err
}

func (r *runner) run(ctx context.Context) error {
	if err := r.sweep(); err != nil {
		return err
	}
	for {
		err := r.step(ctx)
		if errors.Is(err, cpaxos.ErrTrimmed) {
			if err = r.install(ctx); err == nil {
				continue
			}
		}
		if f, is := errors.AsType[fatal](err); is {
			return f.error
		} else if ctx.Err() != nil {
			return ctx.Err()
		}
		if err == nil {
			r.rest(ctx)
			continue
		}
		r.report(err)
		_ = wait.For(ctx, minRetry)
		_ = wait.ForOr(ctx, r.retry-minRetry, r.wake)
		r.losses, r.retry = maxLosses, min(2*r.retry, maxRetry)
	}
}

func (r *runner) report(err error) {
	r.mu.Lock()
	was := r.err
	r.err = err
	r.mu.Unlock()
	if was == nil && err != nil {
		r.cfg.Logger.Warn("too few buckets are in reach: nothing commits until they are back", "cause", err)
	} else if was != nil && err == nil {
		r.cfg.Logger.Info("the buckets are in reach again")
	}
}

// rest returns when there is a step to take, or ctx has ended.
func (r *runner) rest(ctx context.Context) {
	for r.offer == nil && len(r.waiting) == 0 {
		poll := min(max((r.lookedAt-r.activeAt)/pollShare, minPoll), maxPoll)
		r.mu.Lock()
		asked, due := r.asked != nil, r.queue.dueIn(r.lookedAt+poll-r.cfg.Uptime())
		r.mu.Unlock()
		if asked || due <= 0 || wait.ForOr(ctx, due, r.wake) != nil {
			return
		}
	}
}

// step makes one call on the log: an append if there is something to commit, and else a
// read. Either can find the log's end, and so answers the barriers that came before it.
func (r *runner) step(ctx context.Context) error {
	var commands []command
	r.mu.Lock()
	if r.asked != nil {
		r.waiting, r.asked = append(r.waiting, r.asked), nil
	}
	if r.offer == nil && r.queue.dueIn(maxPoll) <= 0 {
		commands = r.queue.front()
	}
	r.mu.Unlock()
	level := r.losses < maxLosses
	if level && len(commands) > 0 {
		if err := r.prepare(commands); err != nil {
			return fatal{err}
		}
	}
	began, look := r.cfg.Uptime(), r.read
	if level && r.offer != nil {
		look = r.append
	}
	atEnd, err := look(ctx)
	if err == nil && (level || r.offer == nil) { // buckets that refuse writes may well be read
		r.retry = minRetry
		r.report(nil)
	}
	if atEnd {
		err = r.considerSnapshot(ctx)
		r.pass(began)
	}
	return err
}

func (r *runner) prepare(commands []command) error {
	s := slot{r.cfg.Writer, rand.Uint64() | 1, commands}
	r.offer = &offer{nonce: s.nonce, value: encode(s.code), commands: len(commands)}
	return r.recordSent(s.nonce)
}

func (r *runner) read(ctx context.Context) (atEnd bool, _ error) {
	read := r.cfg.Log.Poll
	if r.cfg.Uptime()-r.foreignAt < pollShare*minPoll {
		read = r.cfg.Log.Read
	}
	r.losses = 0
	_, err := read(ctx, r.head.at, r.take)
	return err == nil, err
}

// append has found the end if it wins a slot at the first try: nobody can have filled
// a later one before that.
func (r *runner) append(ctx context.Context) (atEnd bool, _ error) {
	o, next := r.offer, r.head.at.Slot()+1
	first := o.tried != next
	o.tried = next
	e, err := r.cfg.Log.Append(ctx, r.head.at, o.value)
	if err == nil {
		err = r.take(e)
	}
	if err != nil {
		return false, err
	}
	if r.offer != nil {
		r.losses++
		return false, nil
	}
	r.losses = 0
	return first, nil
}

// take applies the next slot.
func (r *runner) take(e cpaxos.Entry) error {
	nonce, err := r.apply(e)
	if err != nil {
		return fatal{fmt.Errorf("slot %d of the log in the buckets: %w", e.Slot(), err)}
	}
	r.moved(nonce)
	return nil
}

// moved is for a state that has come to have the value with a nonce.
func (r *runner) moved(nonce uint64) {
	if r.activeAt = r.cfg.Uptime(); r.offer == nil || r.offer.nonce != nonce {
		r.foreignAt = r.activeAt
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.queue.finish(r.offer.commands)
	r.offer, r.answerable = nil, true
}

// pass takes note that all which had committed by some time is applied.
func (r *runner) pass(at time.Duration) {
	r.lookedAt = r.cfg.Uptime()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.checked, r.checkedAt = true, at
	for _, waiting := range r.waiting {
		close(waiting.passed)
	}
	r.waiting = nil
}
