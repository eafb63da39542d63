package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	// A bucket that hangs ties up no more than this, and a request counts as
	// requestBytes at least.
	maxFlightBytes = 128 << 20
	requestBytes   = 512 << 10

	// timedBytes is the most that a request may carry to be taken for a round trip.
	timedBytes = 32 << 10
)

var errBacklog = fmt.Errorf("%w: too many requests await its answer", bucket.ErrUnavailable)

// verb is a kind of request. Stores take much longer to write than to read.
type verb int

const (
	reading verb = iota
	writing
)

// remote is a bucket, and what this client has learnt of it.
type remote struct {
	Bucket
	place   int
	founder bucket.Incarnation
	flight  *semaphore.Weighted

	mu        sync.Mutex
	trips     [2]time.Duration // by verb; zero until measured
	suspect   bool             // it has failed or been overdue since its last answer
	acceptors map[life]*acceptor
}

func newRemote(place int, b Bucket, founder bucket.Incarnation) *remote {
	return &remote{Bucket: b, place: place, founder: founder,
		flight: semaphore.NewWeighted(maxFlightBytes), acceptors: map[life]*acceptor{}}
}

// Get times the bucket's Get.
func (r *remote) Get(ctx context.Context, name string, part bucket.Range) (o bucket.Object, err error) {
	err = r.request(ctx, reading, 0, func() (int, error) {
		o, err = r.Bucket.Get(ctx, name, part)
		return len(o.Data), err
	})
	return o, err
}

// Put times the bucket's Put.
func (r *remote) Put(ctx context.Context, name string, data []byte, c bucket.Condition) (v bucket.Version, err error) {
	err = r.request(ctx, writing, len(data), func() (int, error) {
		v, err = r.Bucket.Put(ctx, name, data, c)
		return len(data), err
	})
	return v, err
}

func (r *remote) request(ctx context.Context, v verb, sentBytes int, call func() (carriedBytes int, err error)) error {
	weight := int64(max(sentBytes, requestBytes))
	if !r.flight.TryAcquire(weight) {
		return errBacklog
	}
	defer r.flight.Release(weight)
	began := time.Now()
	carriedBytes, err := call()
	if ctx.Err() != nil {
		return err
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.suspect = err != nil && !errors.Is(err, bucket.ErrNotFound) && !errors.Is(err, bucket.ErrConflict)
	if !r.suspect && carriedBytes <= timedBytes {
		r.trips[v] = smooth(r.trips[v], time.Since(began))
	}
	return err
}

// smooth falls quickly and rises slowly, since a handshake or a retry can only add time.
func smooth(estimate, sample time.Duration) time.Duration {
	switch {
	case estimate == 0:
		return sample
	case sample < estimate:
		return (estimate + sample) / 2
	default:
		return estimate + min(sample-estimate, estimate+time.Millisecond)/8
	}
}

func (r *remote) distrust() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.suspect = true
}

func (r *remote) distance(v verb) distance {
	r.mu.Lock()
	defer r.mu.Unlock()
	d := distance{place: r.place, trip: r.trips[v], suspect: r.suspect}
	if d.trip == 0 {
		d.trip = r.trips[reading]
	}
	return d
}

// acceptor returns the bucket as it votes under the given lives.
func (r *remote) acceptor(in lives) *acceptor {
	life := in[r.place]
	life.incarnation = max(life.incarnation, r.founder)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.acceptors[life] == nil {
		r.acceptors[life] = newAcceptor(r, life)
	}
	return r.acceptors[life]
}
