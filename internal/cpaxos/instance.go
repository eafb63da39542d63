package cpaxos

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// maxYields is how often a proposer waits for rivals that make progress.
	maxYields  = 3
	maxBackoff = 5 * time.Second
)

// errOpen tells a reader that nothing had been chosen for a slot when it asked.
var errOpen = errors.New("the slot is open")

// instance is one call's effort to decide a slot, or to learn how it was decided.
type instance struct {
	log   *Log
	slot  uint64
	lives lives
	own   digest // zero for a reader

	tally   tally
	led     bool         // it has asked for votes
	offered atomic.Int32 // how many acceptors may have been sent its own proposal

	mu        sync.Mutex
	proposals map[digest]proposal
}

// newInstance starts from what the caches have.
func (l *Log) newInstance(slot uint64, of lives) *instance {
	in := &instance{log: l, slot: slot, lives: of, tally: tally{quorums: l.quorums, slot: slot}, proposals: map[digest]proposal{}}
	for place, r := range l.remotes {
		if s := r.acceptor(of).register(slot).last(); s.version != "" {
			in.keep(s.record)
			in.tally.hear(place, s.state)
		}
	}
	return in
}

func (in *instance) keep(r record) {
	if r.slot == in.slot && r.proposal != nil {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.proposals[r.vote] = r.proposal
	}
}

func (in *instance) kept(d digest) proposal {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.proposals[d]
}

func (in *instance) proposes() bool { return in.own != digest{} }

func (in *instance) settled() bool {
	_, chosen := in.tally.chosen()
	return chosen || in.tally.passed()
}

// decide returns the chosen proposal, or to a reader errOpen.
func (in *instance) decide(ctx context.Context) (proposal, error) {
	err := in.settle(ctx)
	if d, chosen := in.tally.chosen(); chosen {
		var p proposal
		if p, err = in.retrieve(ctx, d); p != nil {
			return p, nil
		}
	}
	// If buckets have been replaced, then either the slot is old and has a mark,
	// or it is stuck.
	if in.tally.passed() || errors.Is(err, errForgetful) {
		return in.log.recall(ctx, in.slot, err)
	}
	return nil, err
}

// settle runs ballots until the tally has the outcome.
func (in *instance) settle(ctx context.Context) error {
	l := in.log
	if in.proposes() && in.tally.highest() == (ballot{}) && !in.settled() && l.rank(writing).favoursFast(l.quorums) {
		if err := in.vote(ctx, fastBallot, in.own, l.quorums.fast); err != nil {
			return err
		}
	}
	if !in.proposes() && !in.settled() {
		if err := in.look(ctx); err != nil {
			return err
		}
	}
	for attempt := 0; !in.settled(); attempt++ {
		if err := in.yield(ctx, attempt); err != nil || in.settled() {
			return err
		}
		if err := in.classic(ctx); err != nil {
			return err
		}
	}
	return nil
}

// yield backs off while a rival is ahead and getting on. After a collision in the
// fast ballot, the proposer with the most votes goes on at once.
func (in *instance) yield(ctx context.Context, attempt int) error {
	t := &in.tally
	if attempt == 0 && in.proposes() && (t.highest() == ballot{} || t.highest() == fastBallot && t.leader().vote == in.own) {
		return nil
	}
	trip := in.log.majorityTrip()
	for range maxYields {
		before := t.states
		span := min(trip<<min(attempt, 16), maxBackoff)
		if err := wait.For(ctx, span/2+rand.N(span)); err != nil {
			return err
		}
		if err := in.look(ctx); err != nil || in.settled() || t.states == before {
			return err
		}
	}
	return nil
}

// classic runs both phases of a new ballot, unless it is overtaken. For a reader
// this is the write-back: it makes sure of what may have been chosen.
func (in *instance) classic(ctx context.Context) error {
	t := &in.tally
	b := t.nextBallot(rand.Uint64())
	err := in.round(ctx, b, t.majority, len(in.kept(t.leader().vote)), func(ctx context.Context, a *acceptor) (stored, error) {
		s, _, err := in.change(ctx, a, promise(in.slot, b))
		return s, err
	}, func() bool {
		_, ok := t.promisedTo(b)
		return ok
	})
	bound, ok := t.promisedTo(b)
	if err != nil || !ok || in.settled() {
		return err
	}
	d, forced := bound.candidate()
	if !forced {
		if !in.proposes() {
			return errOpen
		}
		d = in.own
	}
	// Whoever made a promise has read the vote that it carried along, so d is kept.
	return in.vote(ctx, b, d, t.majority)
}

// vote asks the acceptors to accept a proposal.
func (in *instance) vote(ctx context.Context, b ballot, d digest, quorum int) error {
	in.led = true
	return in.round(ctx, b, quorum, len(in.kept(d)), func(ctx context.Context, a *acceptor) (stored, error) {
		if d != in.own {
			s, _, err := in.change(ctx, a, accept(in.slot, b, d))
			return s, err
		}
		// The count comes first, and change writes nothing once the round is over. So a
		// count of zero after the round means that the proposal will never have a vote.
		in.offered.Add(1)
		s, wrote, err := in.change(ctx, a, accept(in.slot, b, d))
		if !wrote {
			in.offered.Add(-1)
		}
		return s, err
	}, func() bool { return false })
}

// round makes a request of all acceptors, until it has succeeded or is overtaken.
func (in *instance) round(ctx context.Context, b ballot, quorum, bytes int,
	request func(context.Context, *acceptor) (stored, error), succeeded func() bool,
) error {
	l, t := in.log, &in.tally
	return ask(ctx, l, l.planVotes(writing, quorum, bytes).toAll(t.majority), func(ctx context.Context, r *remote) (stored, error) {
		return request(ctx, r.acceptor(in.lives))
	}, func(place int, s stored) bool {
		t.hear(place, s.state)
		overtaken := t.count(func(s state) bool { return s.promised.compare(b) > 0 }) > t.all-quorum
		return succeeded() || in.settled() || overtaken
	})
}

// look reads the acceptors anew, and tells a reader if the slot is open.
func (in *instance) look(ctx context.Context) error {
	l, t := in.log, &in.tally
	fresh := tally{quorums: t.quorums, slot: in.slot}
	open := func() bool { return !in.proposes() && fresh.open() }
	err := ask(ctx, l, l.planVotes(reading, t.fast, 0).toAll(t.majority), func(_ context.Context, r *remote) (stored, error) {
		return l.load(r.acceptor(in.lives), in.slot, head)
	}, func(place int, s stored) bool {
		in.keep(s.record)
		t.hear(place, s.state)
		fresh.hear(place, s.state)
		return in.settled() || open()
	})
	if !in.settled() && open() {
		return errOpen
	}
	return err
}

// retrieve returns a chosen proposal from the nearest acceptor that voted for it.
// If they have all gone on to a later slot it returns nil, and the tally shows that.
func (in *instance) retrieve(ctx context.Context, d digest) (proposal, error) {
	if p := in.kept(d); p != nil {
		return p, nil
	}
	l := in.log
	var voters ranking
	for _, r := range l.rank(reading) {
		if in.tally.states[r.place].vote == d {
			voters = append(voters, r)
		}
	}
	err := ask(ctx, l, voters.plan(1, likelyValueBytes), func(_ context.Context, r *remote) (stored, error) {
		return l.load(r.acceptor(in.lives), in.slot, bucket.Whole)
	}, func(place int, s stored) bool {
		in.keep(s.record)
		in.tally.hear(place, s.state)
		return in.kept(d) != nil || in.tally.passed()
	})
	return in.kept(d), err
}
