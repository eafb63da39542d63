package replication

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	scrubFile     = "scrub"
	scrubInterval = 7 * 24 * time.Hour
	// A round goes at this pace, or as much faster as it takes to end in half the interval.
	minScrubBytesPerSecond = 4 << 20
	// minScrubBytes is what a small record counts for, since it too costs a read.
	minScrubBytes     = 32 << 10
	scrubSaveInterval = time.Minute
	// scrubCheckInterval paces retries, and looks at the wall clock: timers stop in a suspend.
	scrubCheckInterval = time.Hour
)

// scrubber reads all that this node keeps, round after round, so that rot is found while
// other nodes can still mend it. Each round ends with a look for what is absent altogether.
type scrubber struct {
	s *Service
	// due is when the round began, or is to. While it is under way it has come as far as
	// at, and through is where the packs ended at its start.
	due         time.Time
	at, through blobstore.Bookmark
	saved       moment
	failure     atomic.Pointer[error] // of the last round
}

func (r *scrubber) fields(c *codec.Codec) {
	c.Time(&r.due)
	for _, b := range []*blobstore.Bookmark{&r.at, &r.through} {
		codec.Uint(c, &b.Pack)
		codec.Uint(c, &b.Offset)
	}
}

// load has a round start at once if the record of the last is damaged.
func (r *scrubber) load(s *Service) error {
	r.s = s
	err := loadRecord(s.config.Disk, scrubFile, r.fields)
	if errors.Is(err, codec.ErrMalformed) {
		r.due, r.at, r.through, err = time.Now(), blobstore.Bookmark{}, blobstore.Bookmark{}, nil
	}
	return err
}

func (r *scrubber) run() {
	s := r.s
	for {
		if latest := time.Now().Add(scrubInterval); r.due.IsZero() || r.due.After(latest) { // the clock has been set back
			r.due = latest.Round(0)
			r.save()
		}
		rest := min(time.Until(r.due), scrubCheckInterval)
		if rest <= 0 {
			err := r.round()
			if r.save(); s.life.Err() != nil {
				return
			}
			if r.failure.Store(&err); err != nil {
				s.config.Log.Error("scrubbing has failed", "cause", err)
				rest = scrubCheckInterval
			}
		}
		if wait.For(s.life, rest) != nil {
			return
		}
	}
}

func (r *scrubber) round() error {
	s := r.s
	if r.through == (blobstore.Bookmark{}) {
		r.due, r.through = time.Now().Round(0), s.store.End()
	}
	bytesPerSecond := max(minScrubBytesPerSecond, 2*float64(s.store.Usage().StoredBytes)/scrubInterval.Seconds())
	r.saved.note()
	err := s.store.Scrub(r.at, r.through, func(at blobstore.Bookmark, bytes int64) error {
		if r.at = at; r.saved.age() >= scrubSaveInterval {
			r.save()
		}
		return wait.For(s.life, time.Duration(float64(max(bytes, minScrubBytes))/bytesPerSecond*float64(time.Second)))
	})
	if err != nil {
		return err
	}
	r.due, r.at, r.through = r.due.Add(scrubInterval), blobstore.Bookmark{}, blobstore.Bookmark{}
	s.mender.ask(&s.mender.routine)
	return nil
}

// save may fail at no greater cost than some reading done twice.
func (r *scrubber) save() {
	r.saved.note()
	if err := saveRecord(r.s.config.Disk, scrubFile, r.fields); err != nil {
		r.s.config.Log.Debug("cannot save the scrubber's place", "cause", err)
	}
}

// ScrubErr returns what keeps this node from reading its own blobs, other than their rot.
func (s *Service) ScrubErr() error {
	if err := s.scrubber.failure.Load(); err != nil {
		return *err
	}
	return nil
}
