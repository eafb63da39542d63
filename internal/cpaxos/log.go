// Package cpaxos is a log of opaque values that lives in plain buckets. Its
// clients never talk to each other, and no server runs anything for them.
//
// Each slot is one instance of Fast Paxos whose acceptors are passive, as in
// CPaxos (Wu et al., SoCC 2018): a client reads an acceptor's state, runs the
// acceptor's rule itself, and writes the result back if nothing has changed.
// Each bucket holds
//
//	votes/LIFE/N    a ring of registers: the acceptor's state in the latest slots
//	log/SLOT        a commit mark: the entry that was chosen
//	snap/SLOT-ID/N  the parts of a snapshot
//	floor           the name of the latest snapshot
//	knock           a starved proposer's request for a pause
//
// Marks are deleted below the floor, and registers never. Were votes deleted, a
// slot below the floor would look free to a client that had slept, and only a
// second round trip or a clock could tell it otherwise. Here the version that its
// vote expects is gone for good, so the vote itself is the check of the floor.
//
// Safety rests on no clock. Times only decide whom to ask, and when.
package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	// MaxValueBytes bounds the value of a slot.
	MaxValueBytes = 8 << 20

	maxBuckets = 5
	// closeGrace is how long Close lets commit marks go on.
	closeGrace = time.Second
)

var (
	// ErrUnknown says that a value may have been chosen for its slot, or may yet be.
	ErrUnknown = errors.New("the value may have been chosen")
	// ErrTrimmed says that a slot or a snapshot has given way to a later snapshot.
	ErrTrimmed = errors.New("the log has been trimmed")
	// ErrNoQuorum says that too many buckets failed. It wraps their errors.
	ErrNoQuorum = errors.New("too few buckets answer")
	// ErrNewerFormat says that a later release has written to the log.
	ErrNewerFormat = errors.New("the log has a newer format: upgrade FluidFS")
)

// Bucket is a store that can tell when it has lost its objects.
type Bucket interface {
	bucket.Store
	// Incarnation names the bucket's present life, as last seen.
	Incarnation(context.Context) (bucket.Incarnation, error)
	// Check looks again, and fails if the bucket has been emptied and has no new life yet.
	Check(context.Context) error
}

// Config says where a log is. All clients must agree on Buckets and Founders.
type Config struct {
	Buckets  []Bucket             // one, three or five
	Founders []bucket.Incarnation // the lives in which they vote on the first slot

	// Harmed, unless it is nil, is told of a bucket whose votes are damaged or have gone back.
	Harmed func(place int, cause error)

	// Unstaggered sends a round's requests at once, to measure what that costs.
	Unstaggered bool
}

// Of returns a client of the log in a directory's buckets.
func Of(set *bucket.Set) (*Log, error) {
	c := Config{Founders: set.Founders(), Harmed: func(place int, cause error) {
		set.Logger().Warn("a bucket has lost part of the log, and may have lost content too: run fluidctl fsck",
			"bucket", set.Members()[place].Status().Address.String(), "cause", cause)
	}}
	for _, m := range set.Members() {
		c.Buckets = append(c.Buckets, m)
	}
	return New(c)
}

// Plain configures a log on stores that are never emptied or replaced.
func Plain(stores ...bucket.Store) Config {
	var c Config
	for _, s := range stores {
		c.Buckets, c.Founders = append(c.Buckets, immortal{s}), append(c.Founders, 1)
	}
	return c
}

type immortal struct{ bucket.Store }

func (immortal) Incarnation(context.Context) (bucket.Incarnation, error) { return 1, nil }
func (immortal) Check(context.Context) error                             { return nil }

// Log is one client of a log. It has only caches: the caller keeps its Position,
// and a client may crash at any moment. It is safe for concurrent use.
type Log struct {
	remotes   []*remote
	quorums   quorums
	staggered bool
	harmed    func(place int, cause error)
	anchored  atomic.Bool
	marking   marking
	manners   manners

	// Requests outlive the calls that make them: a call returns with a quorum,
	// and the other answers still keep the caches fresh.
	alive context.Context
	stop  context.CancelFunc
	work  sync.WaitGroup
}

// New returns a client. It makes no request.
func New(c Config) (*Log, error) {
	n := len(c.Buckets)
	if n%2 == 0 || n > maxBuckets || len(c.Founders) != n {
		return nil, fmt.Errorf("a log needs one, three or five buckets, each with a founder, and has %d with %d", n, len(c.Founders))
	}
	l := &Log{quorums: quorumsOf(n), staggered: !c.Unstaggered, harmed: c.Harmed}
	l.marking.jobs = map[uint64]*future[struct{}]{}
	l.alive, l.stop = context.WithCancel(context.Background())
	for place, b := range c.Buckets {
		l.remotes = append(l.remotes, newRemote(place, b, c.Founders[place]))
	}
	return l, nil
}

// Close gives the commit marks a moment, and ends all that runs in the
// background. No call may be under way.
func (l *Log) Close() {
	defer time.AfterFunc(closeGrace, l.stop).Stop()
	l.work.Wait()
	l.stop()
}

// future is the result of work in the background.
type future[T any] struct {
	done  chan struct{}
	value T
	err   error
}

func start[T any](l *Log, work func() (T, error)) *future[T] {
	f := &future[T]{done: make(chan struct{})}
	l.work.Go(func() {
		defer close(f.done)
		f.value, f.err = work()
	})
	return f
}

func (f *future[T]) wait(ctx context.Context) (T, error) {
	select {
	case <-f.done:
		return f.value, f.err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}

func (f *future[T]) ended() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}
