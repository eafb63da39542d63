package bucket

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"time"
)

// A store that checks a condition without a lock is caught only when two writes
// overlap in it, so there are several races, each started by a gate.
const (
	probeObjects = 3
	probeRacers  = 4
	probeBytes   = 8 << 10

	cleanUpGrace = 3 * time.Second
)

// unsafe is how a store falls short of what consensus needs.
type unsafe string

func (u unsafe) Error() string {
	return "the store " + string(u) + ", so two machines could undo each other's work: use another provider, or a newer release of its server"
}

func (unsafe) Unwrap() error { return ErrRefused }

const errNeverMatches unsafe = "refuses conditional writes whose condition holds"

// each makes n calls at once, and returns their errors.
func each(n int, call func(i int) error) []error {
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = call(i) })
	}
	wg.Wait()
	return errs
}

// gravest returns an error that trying again will not mend, or else any.
func gravest(errs []error) error {
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil && !transient(err) }); i >= 0 {
		return errs[i]
	}
	return cmp.Or(errs...)
}

func probeName() string { return "probe-" + rand.Text() }

// cleanUp deletes an object, and goes on trying a little after the context has ended.
func cleanUp(ctx context.Context, s Store, name string) error {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cleanUpGrace, cancel) })()
	return s.Delete(longer, name)
}

// probe finds out whether a store enforces conditions. A transient error says
// that it could not tell.
func probe(ctx context.Context, s Store) error {
	errs := each(probeObjects, func(int) error {
		name := probeName()
		v, err := race(ctx, s, name, IfAbsent)
		if err == nil {
			err = gravest(each(3, func(step int) (err error) {
				switch step {
				case 0:
					_, err = race(ctx, s, name, IfVersion(v))
				case 1:
					err = matchNothing(ctx, s, v)
				default: // or it would come to light only when space is to be freed
					_, err = s.List(ctx, name, "")
				}
				return err
			}))
		}
		return gravest([]error{err, cleanUp(ctx, s, name)})
	})
	if err := gravest(errs); !transient(err) || !slices.Contains(errs, nil) {
		return err
	}
	return nil
}

// matchNothing expects a version of an object that is not there, which some stores
// let pass. A vote would then count in a bucket that has been emptied of its promises.
func matchNothing(ctx context.Context, s Store, v Version) error {
	name := probeName()
	_, err := s.Put(ctx, name, []byte{0}, IfVersion(v))
	if errors.Is(err, ErrConflict) {
		return nil
	} else if err == nil {
		err = unsafe("does not enforce conditional writes where the object is missing")
	}
	return gravest([]error{err, cleanUp(ctx, s, name)})
}

// race has several puts compete for one condition, and returns the winner's version.
func race(ctx context.Context, s Store, name string, c Condition) (Version, error) {
	var bodies [probeRacers][probeBytes]byte
	var versions [probeRacers]Version
	together := withGate(ctx, probeRacers)
	errs := each(probeRacers, func(i int) (err error) {
		_, _ = rand.Read(bodies[i][:])
		versions[i], err = s.Put(together, name, bodies[i][:], c)
		return err
	})
	winner, losers := slices.Index(errs, nil), 0
	for i, err := range errs {
		switch {
		case err == nil && i != winner:
			return "", unsafe("does not enforce conditional writes: it let two pass where only one may")
		case errors.Is(err, ErrConflict):
			losers, errs[i] = losers+1, nil
		}
	}
	if err := gravest(errs); losers == probeRacers {
		return "", errNeverMatches
	} else if winner < 0 || losers == 0 || err != nil && !transient(err) {
		return "", err
	}
	found, err := s.Get(ctx, name, Whole)
	if errors.Is(err, ErrNotFound) || err == nil && (found.Version != versions[winner] || !bytes.Equal(found.Data, bodies[winner][:])) {
		return "", unsafe("does not return what was last written to it")
	}
	return found.Version, err
}
