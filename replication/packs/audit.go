package packs

import (
	"context"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/chunk"
)

// auditStreams is how many packs are in memory, each with all its copies.
const auditStreams = 3

// Audit reads every copy and shard of the packs that it is asked about, each pack once. It
// checks them, puts back what is absent or damaged, and corrects the catalogue.
type Audit struct {
	s *Store

	mu       sync.Mutex
	examined map[packID]condition
	unheard  map[int]error
}

// Condition is how a blob's pack was found. Buckets go by their places.
type Condition struct {
	// Intact says that what was read gives the whole pack, with each blob matching its name.
	// If not, this blob may be readable still.
	Intact bool
	// Unsure says that it is not intact, and that some bucket did not answer.
	Unsure         bool
	Absent, Rotten []int
}

type condition struct {
	gone, intact            bool
	absent, rotten, unheard places
	vanished                places // absent, though the catalogue had it there
}

// NewAudit makes no request.
func (s *Store) NewAudit() *Audit {
	return &Audit{s: s, examined: map[packID]condition{}, unheard: map[int]error{}}
}

// Unheard says why some buckets did not answer. They were not asked again.
func (a *Audit) Unheard() map[int]error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return maps.Clone(a.unheard)
}

// Check returns the condition of each blob. One that is in no pack is absent everywhere.
func (a *Audit) Check(ctx context.Context, blobs []chunk.Hash) ([]Condition, error) {
	for {
		conditions, fresh := make([]Condition, len(blobs)), map[packID]bool{}
		err := a.s.read(func(c *catalogue) {
			for i, blob := range blobs {
				found, examined := condition{absent: a.s.all()}, true
				l, known := c.locate(blob)
				if known {
					found, examined = a.examined[l.pack]
				}
				if !examined {
					fresh[l.pack] = true
				}
				conditions[i] = Condition{
					Intact: found.intact, Unsure: !found.intact && found.unheard != 0,
					Absent: slices.Collect(found.absent.each()), Rotten: slices.Collect(found.rotten.each()),
				}
			}
		})
		if err != nil || len(fresh) == 0 {
			return conditions, err
		}
		// Then look again: a collection may move blobs meanwhile.
		if err := a.examineAll(ctx, fresh); err != nil {
			return nil, err
		}
	}
}

func (a *Audit) examineAll(ctx context.Context, packs map[packID]bool) error {
	examiners, ctx := errgroup.WithContext(ctx)
	examiners.SetLimit(auditStreams)
	for id := range packs {
		examiners.Go(func() error {
			found, err := a.examine(ctx, id)
			a.mu.Lock()
			defer a.mu.Unlock()
			if err == nil && !found.gone {
				a.examined[id] = found
			}
			return err
		})
	}
	return examiners.Wait()
}

// Share is what a bucket has of a blob, as the catalogue has it: one part in so many.
type Share struct{ Place, OneIn int }

// Locate makes no request.
func (s *Store) Locate(blob chunk.Hash) (shares []Share, err error) {
	err = s.read(func(c *catalogue) {
		l, _ := c.locate(blob)
		for place := range s.sites {
			if l.in.held[whole].has(place) {
				shares = append(shares, Share{place, 1})
			} else if l.in.held[shard].has(place) {
				shares = append(shares, Share{place, int(l.in.data)})
			}
		}
	})
	return shares, err
}
