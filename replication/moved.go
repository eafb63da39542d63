package replication

import (
	"errors"
	"sync"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const maxMoves = 4096

// moves are the inodes that uncommitted ops have given a name, and the pins have yet to
// look at. Followers do not see such ops. A write needs no more than its claims, but
// what is moved under a pin may be merely cached.
type moves struct {
	mu       sync.Mutex
	inodes   map[meta.Ino]ident.Container
	overflow bool
}

// Moved says that Config.View now shows an inode under a name that has not committed.
// If that is under a pin, nothing of it is evicted from here on. It does not block.
func (c *Container) Moved(ino meta.Ino) {
	m := &c.s.moves
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case len(m.inodes) == maxMoves:
		m.overflow = true
	case m.inodes == nil:
		m.inodes = map[meta.Ino]ident.Container{ino: c.id}
	default:
		m.inodes[ino] = c.id
	}
}

func (m *moves) pending() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.inodes) > 0
}

func (m *moves) take() (inodes map[meta.Ino]ident.Container, overflow bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	inodes, overflow = m.inodes, m.overflow
	m.inodes, m.overflow = nil, false
	return inodes, overflow
}

// markMoved marks what has been moved under a pin and is here, and has the pins filled
// if some is not. Failing that, it has all the marks rebuilt. It needs s.evicting held.
func (s *Service) markMoved() error {
	inodes, overflow := s.moves.take()
	if len(inodes) == 0 {
		return nil
	}
	roots, err := s.movedUnderPins(inodes)
	whole := true
	if err == nil && len(roots) > 0 {
		whole, err = s.markRoots(roots)
	}
	ps := &s.pins
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if len(ps.list) == 0 || whole && !overflow && err == nil {
		return nil
	}
	ps.stale = ps.stale || overflow || err != nil
	for _, p := range ps.list {
		p.filled = p.filled && whole
	}
	return errors.Join(err, s.savePins())
}

func (s *Service) movedUnderPins(inodes map[meta.Ino]ident.Container) (under []root, err error) {
	roots, err := s.pinRoots()
	if err != nil || len(roots) == 0 {
		return nil, err
	}
	pinned := coverageOf(roots)
	for ino, in := range inodes {
		if covered, err := pinned.covers(s.view, in, ino); err != nil {
			return nil, err
		} else if covered {
			under = append(under, root{forest: s.view, in: in, ino: ino})
		}
	}
	return under, nil
}
