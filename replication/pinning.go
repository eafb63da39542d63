package replication

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

var errUnpinned = errors.New("it was unpinned in the meantime")

// Pin keeps a file or a tree on this node, later changes included, and returns
// when its content is durable here. If it fails after the pin is recorded, the
// rest is fetched in the background. Progress may be nil.
func (s *Service) Pin(ctx context.Context, name string, progress func(doneBytes, totalBytes int64)) error {
	name = clean(name)
	n, err := s.resolve(name)
	if err != nil {
		return err
	}
	var doneBytes, totalBytes int64
	err = s.walk(ctx, s.rootAt(n), func(f file) error {
		totalBytes += f.recipe.DataBytes()
		return nil
	})
	if err != nil && !errors.Is(err, errBehind) { // fill waits for that
		return err
	}
	p, err := s.addPin(name, n.Inode)
	if err != nil {
		return fmt.Errorf("pinning %q: %w", name, err)
	}
	defer s.doneFilling(p)
	var advanced moment
	advanced.note()
	report := func(bytes int64) {
		if bytes > doneBytes {
			doneBytes = bytes
			advanced.note()
		}
		if progress != nil {
			progress(doneBytes, max(doneBytes, totalBytes))
		}
	}
	report(0)
	var delay backoff
	for {
		err := s.fill(ctx, p, report)
		if errors.Is(err, ErrUnreachable) && s.givesUp(n.In, advanced.age()) {
			err = ErrOffline
		}
		if errors.Is(err, ErrUnreachable) && advanced.age() < s.config.Timeout {
			if err = wait.For(ctx, delay.next(maxReadPause)); err == nil {
				continue
			}
		}
		switch {
		case err == nil:
			return nil
		case errors.Is(err, errUnpinned):
			return fmt.Errorf("pinning %q: %w", name, err)
		}
		return fmt.Errorf("%q is pinned, but not all of it is here (unpin it to give up): %w", name, err)
	}
}

// addPin records a pin, or finds it, and counts the caller among its fillers.
func (s *Service) addPin(name string, n meta.Inode) (*pin, error) {
	ps := &s.pins
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if _, err := s.locatePins(); err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(ps.list, func(p *pin) bool { return p.ino == n.Ino }); i >= 0 {
		ps.list[i].fillers++
		return ps.list[i], nil
	}
	if len(ps.list) >= maxPins {
		return nil, fmt.Errorf("there are %d pins already: pin a directory that holds several instead", maxPins)
	}
	p := &pin{ino: n.Ino, path: name, fillers: 1}
	if !n.IsDir() {
		p.name = path.Base(name)
	}
	ps.list = append(ps.list, p)
	if err := s.savePins(); err != nil {
		ps.list = ps.list[:len(ps.list)-1]
		return nil, err
	}
	return p, nil
}

func (s *Service) doneFilling(p *pin) {
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()
	p.fillers--
}

// Unpin turns what a pin kept into cache, unless another pin needs it too.
func (s *Service) Unpin(name string) error {
	name = clean(name)
	n, err := s.resolve(name)
	if err != nil && !errors.Is(err, meta.ErrNotFound) { // a pin outlives its file
		return err
	}
	removed, err := s.removePins(name, n.Ino)
	if err != nil {
		return fmt.Errorf("unpinning %q: %w", name, err)
	}
	if removed {
		return s.rebuildMarks()
	}
	over, err := s.pinOver(n)
	switch {
	case err != nil:
		return err
	case over != "":
		return fmt.Errorf("%q is pinned as a part of %q: unpin that instead", name, over)
	}
	return fmt.Errorf("%q is not pinned", name)
}

func (s *Service) removePins(name string, ino meta.Ino) (removed bool, err error) {
	ps := &s.pins
	ps.mu.Lock()
	defer ps.mu.Unlock()
	roots, err := s.locatePins()
	if err != nil {
		return false, err
	}
	before := ps.list
	ps.list = slices.DeleteFunc(slices.Clone(before), func(p *pin) bool {
		return p.path == name || slices.ContainsFunc(within(s.view, roots[p]), func(r root) bool { return r.ino == ino })
	})
	if len(ps.list) == len(before) {
		return false, nil
	}
	ps.stale = true
	if err := s.savePins(); err != nil {
		ps.list = before
		return false, err
	}
	return true, nil
}
