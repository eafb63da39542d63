package bucket

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

// A directory is founded in three steps, each of which any machine may take, and
// all of which are conditional puts:
//
//  1. The first bucket gets a marker. That decides the directory's id and key.
//  2. The others get theirs, each with an incarnation that its writer draws.
//  3. The first marker is given the list of those, the founders, and then the rest are.
//
// The directory is used only once a majority have the list. From then on, a bucket
// with no marker is known to have lost it, and a founder that was held up in
// step 2 can give it only an incarnation that is not on the list, and is renewed.

// errAgain asks for another survey.
var errAgain = errors.New("the buckets' markers keep changing: try again")

func (o *opening) run(ctx context.Context) (err error) {
	for range maxRounds {
		if err := o.survey(ctx); err != nil {
			return err
		}
		if err := o.probe(ctx); err != nil {
			return err
		}
		if o.charter.founded() {
			err = o.mend(ctx)
		} else {
			err = o.found(ctx)
		}
		if !errors.Is(err, errAgain) && !errors.Is(err, ErrConflict) && !errors.Is(err, ErrUnknown) {
			break
		}
	}
	if o.known != nil && !slices.ContainsFunc(o.sites, o.replaces) {
		return nil // the markers can be mended at another start
	}
	return err
}

// probe tries the buckets that are in reach, and have not passed yet.
func (o *opening) probe(ctx context.Context) error {
	if o.charter.founded() { // a slow one can be tried before its first use
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, 2*patience)
		defer cancel()
	}
	sites := o.where(func(s *site) bool { return s.err == nil || s.empty() })
	each(len(sites), func(i int) error {
		sites[i].untried = sites[i].probeOnce(ctx)
		return nil
	})
	var errs []error
	for _, s := range sites {
		_, isUnsafe := errors.AsType[unsafe](s.untried)
		if isUnsafe || !o.charter.founded() || o.known == nil && !transient(s.untried) {
			errs = append(errs, s.address.blame(s.untried))
		}
	}
	return errors.Join(errs...)
}

// write stores a bucket's marker, if that is as the survey found it.
func (o *opening) write(ctx context.Context, s *site, own seat) error {
	m := marker{o.charter, s.place, own}
	version, err := s.store.Put(ctx, markerName, m.encode(o.key), IfVersion(s.version))
	if err == nil {
		s.marker, s.version, s.err = m, version, nil
	}
	return s.address.blame(err)
}

// found takes the next step.
func (o *opening) found(ctx context.Context) error {
	empty := o.where((*site).empty)
	if err := distinct(ctx, empty); err != nil {
		return err
	}
	if o.charter.seats == nil {
		if err := o.draft(); err != nil {
			return err
		}
	}
	slices.SortFunc(empty, func(a, b *site) int { return a.place - b.place })
	for _, s := range empty {
		if err := o.write(ctx, s, seat{o.charter.seats[s.place].location, Incarnation(0).next()}); err != nil {
			return err
		}
	}
	if len(empty) > 0 {
		return errAgain
	}
	o.charter.founders = make([]Incarnation, len(o.sites))
	for _, s := range o.sites {
		o.charter.seats[s.place], o.charter.founders[s.place] = s.marker.own, s.marker.own.incarnation
	}
	first := o.where(func(s *site) bool { return s.place == 0 })[0]
	if err := o.write(ctx, first, first.marker.own); err != nil {
		return err
	}
	return o.mend(ctx)
}

// draft makes the charter of a new directory.
func (o *opening) draft() error {
	o.key = crypt.NewKey()
	wrapped, err := crypt.Wrap(o.key, o.Secret)
	o.charter = charter{envelope: envelope{wrappedKey: string(wrapped)}, layout: cmp.Or(o.Layout, Layout{1, len(o.sites) - 1})}
	_, _ = rand.Read(o.charter.directory[:]) // it never fails
	o.keyOf = o.charter.envelope
	for place, s := range o.sites {
		s.place, o.charter.seats = place, append(o.charter.seats, seat{location: s.address.Location()})
	}
	return err
}

// distinct catches one empty bucket under two names, by putting one object in each.
func distinct(ctx context.Context, sites []*site) error {
	if len(sites) < 2 {
		return nil
	}
	name := probeName()
	defer each(len(sites), func(i int) error { return cleanUp(ctx, sites[i].store, name) })
	for i, s := range sites {
		_, err := s.store.Put(ctx, name, []byte{byte(i)}, IfAbsent)
		if errors.Is(err, ErrConflict) {
			if found, _ := s.store.Get(ctx, name, Whole); len(found.Data) == 1 && int(found.Data[0]) < i {
				return sameBucket(sites[found.Data[0]], s)
			}
		}
		if err != nil {
			return s.address.blame(err)
		}
	}
	return nil
}

// mend brings the markers up to date, and gives a new incarnation to each bucket
// that has none. That is told to a majority first, so that the next is greater still.
func (o *opening) mend(ctx context.Context) error {
	ready := func(s *site) bool { return s.err == nil && s.untried == nil && !o.stray(s) }
	recruits := o.where(func(s *site) bool { return (s.empty() || o.stray(s)) && s.untried == nil })
	if len(o.where(ready)) < o.charter.majority() {
		recruits = nil
	}
	o.charter.seats = slices.Clone(o.charter.seats) // the markers that were read share them
	for _, s := range recruits {
		next := &o.charter.seats[s.place]
		if next.incarnation = next.incarnation.next(); o.replaces(s) {
			next.location = s.address.Location()
		}
	}

	behind := o.where(func(s *site) bool { return ready(s) && !s.marker.equal(o.charter) })
	errs := each(len(behind), func(i int) error { return o.write(ctx, behind[i], behind[i].marker.own) })
	if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, ErrConflict) || errors.Is(err, ErrUnknown) }); i >= 0 {
		return errs[i]
	}
	told := o.where(func(s *site) bool { return s.err == nil && s.marker.equal(o.charter) })
	agreed := o.where(func(s *site) bool { return s.err == nil && slices.Equal(s.marker.founders, o.charter.founders) })
	if len(recruits) > 0 && len(told) < o.charter.majority() || o.known == nil && len(agreed) < o.charter.majority() {
		return o.tooFew(errs)
	}
	for _, s := range recruits {
		if err := o.write(ctx, s, o.charter.seats[s.place]); err != nil {
			return err
		}
		s.set.log.Info("an empty bucket has joined the directory, and will be filled in", "bucket", s.address.String())
	}
	if slices.ContainsFunc(o.sites, o.replaces) {
		return o.tooFew(errs)
	}
	return nil
}

// stray reports whether a marker is one that a founder wrote too late.
func (o *opening) stray(s *site) bool {
	return s.err == nil && !s.marker.founded() && s.marker.own.incarnation != o.charter.founders[s.place]
}

func (o *opening) tooFew(errs []error) error {
	return fmt.Errorf("too few of the buckets can be written to:\n%w", errors.Join(append(errs, troubles(o.sites))...))
}
