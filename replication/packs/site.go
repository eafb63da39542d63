package packs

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
	// shunFor is how long a bucket that failed or kept us waiting is asked last, and not waited for.
	shunFor     = 30 * time.Second
	minPatience = 250 * time.Millisecond
	// patientBytesPerSecond is the rate below which a first read is taken to be stuck.
	patientBytesPerSecond = 1 << 20
)

// site is a bucket, and how it has been doing.
type site struct {
	Bucket
	s     *Store
	place int
	// A slow read is no reason to leave a bucket out of a write, nor a good read to count on it.
	standing [2]standing // by direction
	// paceNanos is the longest of the recent reads. On a thin link these are long though
	// nothing is wrong, and asking a second bucket would thin it more.
	paceNanos atomic.Int64
	// lastLife is the last that this node has seen it in, which the catalogue may have yet to hear of.
	lastLife atomic.Uint64
	setback  setback
}

type direction int

const (
	reads direction = iota
	writes
)

// standing is when a bucket last failed, unless it has done well since.
type standing struct{ failed atomic.Pointer[time.Time] }

func (st *standing) shun() { st.failed.Store(new(time.Now())) }

// note takes the outcome of a request, and returns it.
func (st *standing) note(ctx context.Context, err error) error {
	if err == nil {
		st.failed.Store(nil)
	} else if ctx.Err() == nil && !missing(err) {
		st.shun()
	}
	return err
}

// shunned returns none for most: that says more of this node's own link, which may be back.
func (s *Store) shunned(d direction) (shunned places) {
	for place, t := range s.sites {
		if at := t.standing[d].failed.Load(); at != nil && time.Since(*at) < shunFor || t.Status().Err != nil {
			shunned |= only(place)
		}
	}
	if shunned.count() >= s.majority() {
		return 0
	}
	return shunned
}

// missing reports whether a bucket answered, and has no good object.
func missing(err error) bool {
	return errors.Is(err, bucket.ErrNotFound) || errors.Is(err, bucket.ErrDamaged)
}

// patience is how long a read waits before it asks another bucket too.
func (t *site) patience(bytes int64) time.Duration {
	return minPatience + 4*t.Status().RoundTrip + max(2*time.Duration(t.paceNanos.Load()), time.Duration(bytes)*time.Second/patientBytesPerSecond)
}

// get returns exactly a range.
func (t *site) get(ctx context.Context, name string, r bucket.Range) ([]byte, error) {
	start := time.Now()
	object, err := t.Get(ctx, name, r)
	if err == nil && int64(len(object.Data)) != r.Length {
		err = fmt.Errorf("%s is too short: %w", name, bucket.ErrDamaged)
	}
	if t.standing[reads].note(ctx, err) != nil {
		return nil, err
	}
	t.paceNanos.Store(max(int64(time.Since(start)), t.paceNanos.Load()/8*7))
	return object.Data, nil
}

// life returns the bucket's, unless the catalogue knows of a later one. What is seen of the
// bucket afterwards is of that life or of a later one, which will wipe its record.
func (t *site) life(ctx context.Context) (bucket.Incarnation, error) {
	h, err := t.s.head()
	if err != nil {
		return 0, err
	}
	life, err := t.Incarnation(ctx)
	if err == nil && life < h.lives[t.place] {
		if err = t.Check(ctx); err == nil {
			life, err = t.Incarnation(ctx)
		}
	}
	if err == nil && life < h.lives[t.place] {
		err = fmt.Errorf("%v: another bucket has taken its place: mount with that one", t.Status().Address)
	}
	if err != nil {
		return 0, err
	}
	t.lastLife.Store(uint64(life))
	return life, nil
}

// put returns the life in which the bucket took an object. All who write under one name
// write the same bytes, so a put needs no condition, and may arrive at any time.
func (t *site) put(ctx context.Context, name string, data []byte) (bucket.Incarnation, error) {
	life, err := t.life(ctx)
	if err == nil {
		_, err = t.Put(ctx, name, data, bucket.Always)
	}
	return life, t.standing[writes].note(ctx, err)
}

// onEach calls some buckets side by side, and returns their errors by place.
func (s *Store) onEach(ps places, call func(*site) error) []error {
	errs := make([]error, len(s.sites))
	var calls sync.WaitGroup
	for place := range ps.each() {
		calls.Go(func() { errs[place] = call(s.sites[place]) })
	}
	calls.Wait()
	return errs
}

// probe reads some buckets' markers, and returns the lives of those that answer.
func (s *Store) probe(ctx context.Context, ps places) (up places, seen lives, errs []error) {
	errs = s.onEach(ps, func(t *site) (err error) {
		if err = t.Check(ctx); err == nil {
			seen[t.place], err = t.life(ctx)
		}
		return err
	})
	return ps.without(errs), seen, errs
}

// allow waits for a limit, if there is one.
func allow(ctx context.Context, limit func(context.Context, int) error, bytes int64) error {
	if limit == nil {
		return nil
	}
	return limit(ctx, int(bytes))
}
