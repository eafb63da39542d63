// Package staleness measures how soon "eventual" is, from outside a store.
//
// The method is Bermbach and Tai's (2011): one writer numbers the versions of a
// file, and many readers note when they last read each. All of them run in this
// process, so there are no clocks to synchronise.
package staleness

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"strings"
	"sync"
	"time"
)

// The history has a word for each write at each target, so these bound its size.
const (
	maxWrites  = 100_000
	maxTargets = 64
)

// maxReaders bounds the threads that mounts which hang can hold.
const maxReaders = 1024

// Config says how to measure. Its errors name the fields as flags.
type Config struct {
	Duration time.Duration // of the writing
	Interval time.Duration // from one write to the next
	Readers  int           // at each target
	Poll     time.Duration // from one of a reader's reads to the next
	Timeout  time.Duration // after which a call has failed
	// Wait is how long the first version, and the last, get to reach every reader.
	Wait time.Duration
}

// Target is one way to the directory that all targets share.
type Target struct {
	Name string
	// Open is called for each reader, and for the writer: they are separate clients.
	Open func() (Store, error)
}

func (c Config) check(targets int) error {
	switch {
	case min(c.Duration, c.Interval, c.Poll, c.Timeout, c.Wait) <= 0:
		return errors.New("--duration, --interval, --poll, --timeout and --wait must be above zero")
	case c.Duration/c.Interval > maxWrites:
		return fmt.Errorf("a run makes at most %d writes: shorten --duration or lengthen --interval", maxWrites)
	case targets < 1 || targets > maxTargets:
		return fmt.Errorf("a run has from 1 to %d targets", maxTargets)
	case c.Readers < 1 || c.Readers > maxReaders/targets:
		return fmt.Errorf("--readers must be from 1 to %d", maxReaders/targets)
	}
	return nil
}

var errInterrupted = errors.New("interrupted before anything was measured")

type meter struct {
	Config
	targets []Target
	writer  *actor
	readers []*actor // a reader of each target, then a second of each, and so on
}

// Measure writes at the first target and reads at all, in a new directory that it
// removes afterwards. If ctx ends first, it reports what it has seen so far.
func Measure(ctx context.Context, config Config, targets []Target) (report Report, err error) {
	m, err := newMeter(config, targets)
	if err != nil {
		return report, err
	}
	if err := m.atEach(ctx, (*actor).check); err != nil {
		return report, err
	}
	if err = m.writer.write(0); err != nil {
		if err = fmt.Errorf("writing at %s: %w", targets[0].Name, err); errors.Is(err, fs.ErrPermission) {
			return report, err // nothing was made, and nothing may be removed
		}
	} else if err = m.atEach(ctx, func(a *actor) error { return m.awaitFirst(ctx, a) }); err == nil {
		report = m.run(ctx)
	}
	if left := m.writer.remove(); left != nil {
		report.Leftover = fmt.Sprintf("%s may be left at %s, to be removed by hand: %v", m.writer.dir, targets[0].Name, left)
		if err != nil {
			err = fmt.Errorf("%w\n%s", err, report.Leftover)
		}
	}
	return report, err
}

func newMeter(config Config, targets []Target) (*meter, error) {
	if err := config.check(len(targets)); err != nil {
		return nil, err
	}
	m := &meter{Config: config, targets: targets}
	dir := "staleness-" + strings.ToLower(rand.Text()[:12])
	for i := range config.Readers*len(targets) + 1 {
		target := i % len(targets)
		store, err := targets[target].Open()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", targets[target].Name, err)
		}
		m.readers = append(m.readers, &actor{store: store, dir: dir, target: target, timeout: config.Timeout, turn: make(chan struct{}, 1)})
	}
	last := len(m.readers) - 1 // which is at the first target
	m.readers, m.writer = m.readers[:last], m.readers[last]
	return m, nil
}

// atEach takes a step of the preparation with one reader of each target.
func (m *meter) atEach(ctx context.Context, step func(*actor) error) error {
	for i, target := range m.targets {
		err := step(m.readers[i])
		if ctx.Err() != nil {
			return errInterrupted
		}
		if err != nil {
			return fmt.Errorf("%s: %w", target.Name, err)
		}
	}
	return nil
}

// awaitFirst keeps a target that is another directory from passing for a slow one.
func (m *meter) awaitFirst(ctx context.Context, reader *actor) (err error) {
	arrived := m.await(ctx, func() bool {
		_, err = reader.read()
		return err == nil
	})
	if arrived {
		return nil
	}
	return fmt.Errorf("what was written at %s cannot be read here after %v: name the same directory at every target, or raise --wait (%w)",
		m.targets[0].Name, m.Wait, err)
}

// await polls until done, and reports false if it has to give up.
func (m *meter) await(ctx context.Context, done func() bool) bool {
	for start := time.Now(); !done(); {
		if time.Since(start) >= m.Wait || !sleep(ctx, m.Poll) {
			return false
		}
	}
	return true
}

func (m *meter) run(ctx context.Context) Report {
	h := newHistory(m.Config, len(m.targets))
	reading, stop := context.WithCancel(ctx)
	var readers sync.WaitGroup
	for i, reader := range m.readers {
		view := h.addReader(reader.target)
		readers.Go(func() {
			// Readers that take turns look more often than readers in step.
			sleep(reading, m.Poll/time.Duration(len(m.readers))*time.Duration(i))
			every(reading, m.Poll, math.MaxInt64, func() { observe(h, reader, view) })
		})
	}

	every(ctx, m.Interval, m.Duration, func() {
		version, began := h.beginWrite()
		err := m.writer.write(version)
		if h.endWrite(began, err); err == nil {
			observe(h, m.writer, h.writer)
		}
	})
	// An old version may come back after all have seen the last, as after any other.
	if m.await(ctx, h.converged) {
		sleep(ctx, m.Interval)
	}
	stop()
	readers.Wait()

	report := h.report(m.targets)
	report.Interrupted = ctx.Err() != nil
	return report
}

func observe(h *history, a *actor, v *view) {
	began := h.beginRead()
	version, err := a.read()
	h.endRead(v, began, version, err)
}

// every calls f at once and then each period, or as often as it can, for some time.
func every(ctx context.Context, period, duration time.Duration, f func()) {
	start := time.Now()
	for next := time.Duration(0); next < duration && sleep(ctx, next-time.Since(start)); {
		f()
		next = max(next+period, time.Since(start))
	}
}

// sleep reports false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
