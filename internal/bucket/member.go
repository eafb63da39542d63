package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/uptime"
)

const (
	// trustFor is how long a reading of the marker vouches for a bucket that keeps answering.
	trustFor = 5 * time.Minute
	// reprobeAfter is how long puts fail untried, once a bucket has refused the probe's.
	reprobeAfter = 10 * time.Second
)

// lost is a way for a bucket to be there, and yet be gone for the directory.
type lost string

func (l lost) Error() string { return string(l) }
func (lost) Unwrap() error   { return ErrNoBucket }

const (
	errEmptied lost = "the bucket has been emptied: mount again with the others in reach, and it is filled in"
	errForeign lost = "the bucket now holds something else: replace it, with --replace-bucket"
)

// Member is one bucket of a set: a Store that seals, retries and counts. It reads
// its marker before its first use, after any outage and every few minutes of use,
// so that an emptied bucket gives ErrNoBucket and not ErrNotFound. It takes puts only
// once it has passed the probe, but one that is full or read-only can still be read.
type Member struct {
	set     *Set
	address Address
	counter *counting
	store   Store // retries, but does not seal
	sealed  sealed
	clock   func() time.Duration

	// Only Open and the one check that is under way use these.
	probed bool
	flaw   error

	mu          sync.Mutex
	incarnation Incarnation
	checkedAt   time.Duration
	trusted     bool  // nothing has failed since the check
	unproven    error // why the check did not show it fit for puts
	err         error
	checking    *check
	warned      bool
	quietUntil  time.Duration
}

type check struct {
	done        chan struct{}
	incarnation Incarnation
	err         error
	probed      error // keeps out only puts
}

// Status is how a bucket is doing.
type Status struct {
	Address Address
	Err     error // why the last request failed, or nil
	Usage
}

func newMember(s *Set, a Address, store Store) *Member {
	m := &Member{set: s, address: a, counter: &counting{store: store}, clock: uptime.New()}
	m.store = Retrying(m.counter)
	return m
}

// Status makes no request.
func (m *Member) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	return Status{m.address, m.err, m.counter.total()}
}

// Check reads the marker. If Incarnation then says what it did before, the
// bucket had not been emptied when Check was called.
func (m *Member) Check(ctx context.Context) error {
	m.mu.Lock()
	earlier := m.checking
	m.mu.Unlock()
	if earlier != nil {
		_, _ = earlier.wait(ctx)
	}
	m.mu.Lock()
	c := m.startCheck()
	m.mu.Unlock()
	_, err := c.wait(ctx)
	return m.address.blame(err)
}

// Incarnation returns the life that the bucket is in. As a rule it makes no request.
func (m *Member) Incarnation(ctx context.Context) (Incarnation, error) {
	m.mu.Lock()
	if m.trusted && m.clock() < m.checkedAt+trustFor {
		defer m.mu.Unlock()
		return m.incarnation, nil
	}
	c := m.startCheck()
	m.mu.Unlock()
	i, err := c.wait(ctx)
	return i, m.address.blame(err)
}

// startCheck returns the check that is under way. That outlives its callers, who
// may all give up on the slowest bucket before it could end. The caller holds mu.
func (m *Member) startCheck() *check {
	if m.checking != nil {
		return m.checking
	}
	c := &check{done: make(chan struct{})}
	if err := m.set.ctx.Err(); err != nil {
		c.err = fmt.Errorf("%w: %w", ErrUnavailable, err)
		close(c.done)
		return c
	}
	m.checking = c
	m.set.checks.Go(func() {
		defer close(c.done)
		began := m.clock()
		if c.incarnation, c.err = m.verify(m.set.ctx); c.err == nil {
			c.probed = m.probeOnce(m.set.ctx)
		}
		c.err = cmp.Or(c.err, m.flaw)
		m.checked(c.incarnation, began, c.err, c.probed)
	})
	return c
}

func (c *check) wait(ctx context.Context) (Incarnation, error) {
	select {
	case <-c.done:
		return c.incarnation, c.err
	case <-ctx.Done():
		return 0, fmt.Errorf("%w: %w", ErrUnavailable, ctx.Err())
	}
}

func (m *Member) readMarker(ctx context.Context) (lockedMarker, Version, error) {
	o, err := m.store.Get(ctx, markerName, Range{Length: maxMarkerBytes})
	if err != nil {
		return lockedMarker{}, "", err
	}
	locked, err := decodeMarker(o.Data)
	return locked, o.Version, err
}

// verify's errors are about the bucket. None may pass for one about the caller's object.
func (m *Member) verify(ctx context.Context) (Incarnation, error) {
	locked, _, err := m.readMarker(ctx)
	var found marker
	if err == nil && locked.directory == m.set.memory.directory {
		found, err = locked.unlock(m.set.memory.key)
	}
	switch {
	case errors.Is(err, ErrNotFound):
		return 0, errEmptied
	case err != nil:
		return 0, err
	case found.directory != m.set.memory.directory || found.place != m.sealed.place:
		return 0, errForeign
	}
	return found.own.incarnation, nil
}

// probeOnce remembers a flaw, since a store that has one may pass another time by luck.
func (m *Member) probeOnce(ctx context.Context) error {
	if m.probed {
		return m.flaw
	}
	err := probe(ctx, m.store)
	if s, ok := m.counter.store.(s3); ok && errors.Is(err, errNeverMatches) && s.unquote() {
		err = probe(ctx, m.store)
	}
	if _, isUnsafe := errors.AsType[unsafe](err); err == nil || isUnsafe {
		m.probed, m.flaw = true, err
	} else if errors.Is(err, ErrUnknown) {
		err = fmt.Errorf("%w: its probe failed (%s)", ErrUnavailable, err.Error())
	}
	return err
}

func (m *Member) checked(i Incarnation, began time.Duration, err, probed error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.incarnation, m.checkedAt, m.checking = i, began, nil
	m.trusted, m.unproven = err == nil, cmp.Or(err, probed)
	m.report(m.unproven)
}

// report logs only changes, and few of a bucket that keeps changing. The caller holds mu.
func (m *Member) report(err error) {
	switch {
	case m.set.ctx.Err() != nil:
	case err != nil && (!m.warned || transient(m.err) != transient(err)) && m.clock() >= m.quietUntil:
		m.warned, m.quietUntil = true, m.clock()+time.Minute
		m.set.log.Warn("a bucket cannot be used", "bucket", m.address.String(), "cause", err)
	case err == nil && m.warned:
		m.warned = false
		m.set.log.Info("a bucket is back", "bucket", m.address.String())
	}
	m.err = err
}
