package bucket

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

// patience is how long a start waits for buckets that it can do without.
const patience = 3 * time.Second

// opening is the work of Open. All that is in this file only reads.
type opening struct {
	Config
	known *memory
	sites []*site // in the order of their locations

	charter charter // the latest that the markers and the memory say; no seats if there is none
	key     crypt.Key
	keyOf   envelope
}

// site is a bucket as the last survey found it.
type site struct {
	*Member
	began   time.Duration
	err     error // ErrNotFound for a bucket with no marker
	locked  lockedMarker
	version Version
	marker  marker
	place   int
	untried error // why it has not passed the probe
}

func (s *site) empty() bool { return errors.Is(s.err, ErrNotFound) }

func (s *site) trouble() error {
	if s.empty() {
		return errEmptied
	} else if s.err != nil {
		return s.err
	}
	return s.untried
}

func (o *opening) where(is func(*site) bool) []*site {
	return slices.DeleteFunc(slices.Clone(o.sites), func(s *site) bool { return !is(s) })
}

func (o *opening) marked() []*site { return o.where(func(s *site) bool { return s.err == nil }) }

func troubles(sites []*site) error {
	var errs []error
	for _, s := range sites {
		errs = append(errs, s.address.blame(s.trouble()))
	}
	return errors.Join(errs...)
}

// survey reads the markers, and gives each bucket its place.
func (o *opening) survey(ctx context.Context) error {
	o.read(ctx, o.sites)
	// Another machine may be founding. What is still empty now that a marker has
	// been seen is not just behind it.
	if len(o.marked()) > 0 {
		o.read(ctx, o.where((*site).empty))
	}
	// A provider that has closed an account must not lock a machine out of its files.
	if refused := o.where(func(s *site) bool { return errors.Is(s.err, ErrRefused) }); len(refused) > 0 && o.known == nil {
		return troubles(refused)
	}
	for _, step := range []func() error{o.unlock, o.place, o.count} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (o *opening) read(parent context.Context, sites []*site) {
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	hurry := time.AfterFunc(patience, cancel)
	defer hurry.Stop()
	if o.known == nil {
		hurry.Stop()
	}
	var found atomic.Int32
	each(len(sites), func(i int) error {
		s := sites[i]
		s.began, s.marker = s.clock(), marker{}
		s.locked, s.version, s.err = s.readMarker(ctx)
		if s.err == nil && o.known == nil {
			// Without the right to list, S3 refuses to say that an object is missing.
			if _, err := s.store.Get(ctx, probeName(), Whole); errors.Is(err, ErrRefused) {
				s.err = err
			}
		}
		if s.err == nil && o.known == nil && int(found.Add(1)) == len(o.sites)/2+1 {
			hurry.Reset(patience)
		} else if errors.Is(s.err, context.Canceled) {
			s.err = errSilent
		}
		return nil
	})
}

var errSilent = fmt.Errorf("%w: it has not answered", ErrUnavailable)

// unlock finds the key, and with it the charter.
func (o *opening) unlock() error {
	o.charter = charter{}
	if o.known != nil {
		o.charter, o.key, o.keyOf = o.known.charter, o.known.key, o.known.envelope
	}
	marked := o.marked()
	for _, s := range o.sites {
		switch {
		case errors.Is(s.err, errNewer):
			return s.address.blame(s.err)
		case s.err != nil:
		case o.known != nil && s.locked.directory != o.known.directory:
			return fmt.Errorf("%s holds another directory than this data directory has: check the URL, or give --data a new directory", s.address)
		case s.locked.directory != marked[0].locked.directory:
			return fmt.Errorf("%s and %s belong to different directories: give the buckets of one", marked[0].address, s.address)
		}
	}
	if len(marked) > 0 && o.keyOf.directory != marked[0].locked.directory {
		if err := o.unwrap(marked); err != nil {
			return err
		}
	}
	for _, s := range marked {
		if s.marker, s.err = s.locked.unlock(o.key); s.err != nil {
			continue
		} else if o.charter.seats == nil {
			o.charter = s.marker.charter
		}
		o.charter = o.charter.merge(s.marker.charter)
	}
	if o.charter.seats != nil && o.Layout != (Layout{}) && len(o.sites) == len(o.charter.seats) && o.Layout != o.charter.layout {
		return fmt.Errorf("the directory was made with the code %v, which cannot change to %v: leave the flag out", o.charter.layout, o.Layout)
	}
	return nil
}

// unwrap tries each wrapping once, so that no one bucket can lock a user out.
func (o *opening) unwrap(marked []*site) (err error) {
	for i, s := range marked {
		if slices.ContainsFunc(marked[:i], func(t *site) bool { return t.locked.envelope == s.locked.envelope }) {
			continue
		}
		if o.key, err = crypt.Unwrap([]byte(s.locked.wrappedKey), o.Secret); err == nil {
			o.keyOf = s.locked.envelope
			return nil
		}
	}
	return fmt.Errorf("%w: give the one that the directory in these buckets was made with", err)
}

// place seats the buckets that have markers by those, and the others by their locations.
func (o *opening) place() error {
	seats := o.charter.seats
	if seats == nil {
		return nil
	} else if len(seats) != len(o.sites) {
		return o.differentSet(fmt.Sprintf("the directory has %d buckets, not %d", len(seats), len(o.sites)))
	}
	holders := make([]*site, len(seats))
	for _, s := range o.marked() {
		if s.place = s.marker.place; s.marker.own.location != seats[s.place].location {
			return o.differentSet(s.address.String() + " has been replaced")
		} else if twin := holders[s.place]; twin != nil {
			return sameBucket(twin, s)
		}
		holders[s.place] = s
	}
	// What this machine remembers comes first: it may spell a bucket its own way,
	// or have two that only their profiles tell apart.
	for _, belongs := range []func(s *site, place int) bool{
		func(s *site, place int) bool {
			return o.known != nil && o.known.addresses[place] == s.address.String() && o.known.seats[place].location == seats[place].location
		},
		func(s *site, place int) bool { return s.address.Location() == seats[place].location },
		func(s *site, _ int) bool { return o.replaces(s) && o.charter.founded() },
	} {
		for _, s := range o.sites {
			for place := range seats {
				if holders[place] == nil && !slices.Contains(holders, s) && belongs(s, place) {
					holders[place], s.place = s, place
				}
			}
		}
	}
	for _, s := range o.sites {
		switch {
		case slices.Contains(holders, s):
		case s.empty():
			return o.differentSet(fmt.Sprintf("%s is not one of the directory's buckets", s.address))
		default:
			return o.differentSet(fmt.Sprintf("%s is not known as one of the directory's buckets (%v)", s.address, s.err))
		}
	}
	return nil
}

// replaces reports whether a bucket has yet to take the place that the user gave it.
func (o *opening) replaces(s *site) bool { return s.empty() && s.address == o.Replace }

func (o *opening) differentSet(how string) error {
	var locations []string
	for _, s := range o.charter.seats {
		locations = append(locations, s.location)
	}
	return fmt.Errorf("this is a different set of buckets: %s. Give %s; or, to put an empty bucket in the place of a lost one, name it with --replace-bucket too",
		how, strings.Join(locations, ", "))
}

func sameBucket(a, b *site) error {
	return fmt.Errorf("%s and %s are one bucket, or copies of one: give different buckets", a.address, b.address)
}

// count sees that there are enough buckets to go on with.
func (o *opening) count() error {
	failed := o.where(func(s *site) bool { return s.err != nil })
	switch {
	case o.charter.seats == nil && o.Replace != (Address{}) && !slices.ContainsFunc(failed, func(s *site) bool { return !s.empty() }):
		return errors.New("these buckets hold no directory, so there is none to replace a bucket of: check the URLs")
	case !o.charter.founded():
		failed = slices.DeleteFunc(failed, (*site).empty)
		if slices.ContainsFunc(failed, func(s *site) bool { return errors.Is(s.err, ErrNoBucket) && !errors.Is(s.err, errDamagedMarker) }) {
			return fmt.Errorf("%w\ncheck the URL, or create the bucket: FluidFS creates none", troubles(failed))
		} else if len(failed) > 0 {
			return fmt.Errorf("no directory was found, and making one needs every bucket:\n%w", troubles(failed))
		}
		return nil
	case o.known != nil:
		failed = slices.DeleteFunc(failed, func(s *site) bool { return transient(s.err) })
	}
	if len(failed) >= o.charter.majority() {
		return fmt.Errorf("the directory needs %d of its buckets:\n%w", o.charter.majority(), troubles(failed))
	}
	return nil
}
