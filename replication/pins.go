package replication

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	pinsFile = "pins"
	maxPins  = 4096
)

// pins is the saved list of pins, and the state of the store's Pinned marks.
type pins struct {
	mu   sync.Mutex
	list []*pin
	// stale says that the marks must be rebuilt before anything is evicted.
	stale bool
	// baselineBytes is how much was marked when no mark was known to be spare.
	baselineBytes int64
	unsaved       bool

	// Marks are added under a read lock, and rebuilt under the write lock. A
	// rebuild first ends the era, which calls off the work of those adding.
	marking sync.RWMutex
	era     context.Context // guarded by mu
	endEra  context.CancelFunc
	// kept holds, for some files, a version whose blobs all have their marks.
	// Followers use it under marking and mu.
	kept map[meta.Ino]file
}

func (ps *pins) fields(c *codec.Codec) {
	c.Bool(&ps.stale)
	c.Int(&ps.baselineBytes)
	codec.Slice(c, &ps.list, func(p **pin, c *codec.Codec) {
		if c.Decoding() {
			*p = new(pin)
		}
		(*p).fields(c)
	})
}

func (s *Service) loadPins() error {
	s.pins.era, s.pins.endEra = context.WithCancel(s.life)
	s.pins.kept = map[meta.Ino]file{}
	err := loadRecord(s.config.Disk, pinsFile, s.pins.fields)
	if errors.Is(err, codec.ErrMalformed) {
		return fmt.Errorf("the list of pins is damaged: remove the file %q from the data directory, and pin again", pinsFile)
	}
	return err
}

// savePins needs s.pins.mu held.
func (s *Service) savePins() error {
	err := saveRecord(s.config.Disk, pinsFile, s.pins.fields)
	s.pins.unsaved = err != nil
	return err
}

// locatePins brings the pins up to date, and returns what each covers: in the view,
// and in the committed tree, which the view may trail. It needs s.pins.mu held.
func (s *Service) locatePins() (map[*pin][]root, error) {
	roots := make(map[*pin][]root, len(s.pins.list))
	for _, p := range s.pins.list {
		before := *p
		var err error
		if roots[p], err = p.locate(s.view); err != nil {
			return nil, err
		}
		s.pins.unsaved = s.pins.unsaved || *p != before
		if s.view != s.config.Forest {
			committed, err := new(*p).locate(s.config.Forest)
			if err != nil {
				return nil, err
			}
			roots[p] = append(roots[p], committed...)
		}
	}
	return roots, nil
}

// pinRoots returns what all the pins cover.
func (s *Service) pinRoots() (all []root, err error) {
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()
	roots, err := s.locatePins()
	for _, p := range s.pins.list {
		all = append(all, roots[p]...)
	}
	return all, err
}

// pinOver returns the path of a pin that covers an inode, or "".
func (s *Service) pinOver(n meta.Located) (string, error) {
	roots, err := s.pinRoots()
	roots = within(s.view, roots)
	for i := 0; i < len(roots) && err == nil; i++ {
		var covered bool
		if covered, err = (coverage{roots[i].ino: true}).covers(s.view, n.In, n.Ino); covered {
			return roots[i].path, err
		}
	}
	return "", err
}

// Pins returns the pinned paths in order, even those that now lead nowhere.
func (s *Service) Pins() (paths []string) {
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()
	roots, _ := s.locatePins() // failing that, the paths as last seen
	for _, p := range s.pins.list {
		paths = append(paths, p.path)
		for _, r := range within(s.view, roots[p]) {
			paths = append(paths, r.path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}
