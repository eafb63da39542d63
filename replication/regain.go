package replication

import (
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/blobstore"
)

// Regain makes safe a store whose index is Fresh. It is to be called before Run, once
// Config.Nodes has an answer.
//
// The store no longer knows why it has each blob, so all are kept for every reason that
// they may have had, and the usual means take back what is not called for: ReleaseUnsent,
// and collection. Nor does it know what it once had, so followers and pins start again.
func (s *Service) Regain() error {
	why := blobstore.Unsent
	if !slices.Contains(s.config.Nodes().Edges, s.config.Self) {
		why |= blobstore.Held
	}
	if err := s.store.MarkAll(why); err != nil {
		return err
	}
	names, err := s.config.Disk.List(".")
	for i := 0; i < len(names) && err == nil; i++ {
		if strings.HasSuffix(names[i], "."+heldFile) {
			err = s.remove(names[i])
		}
	}
	if err == nil {
		err = s.config.Disk.SyncDir(".")
	}
	for _, c := range s.attached() {
		if c.held.saved, c.held.losses = (position{}), (losses{}); err == nil {
			err = c.held.load()
		}
	}
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()
	if err != nil || len(s.pins.list) == 0 {
		return err
	}
	s.pins.stale = true
	for _, p := range s.pins.list {
		p.filled = false
	}
	return s.savePins()
}
