package kv

import "sync/atomic"

// Shared is a snapshot with several holders. Each releases it once, and it lasts
// until all have.
type Shared struct {
	Snapshot
	holders atomic.Int64
}

// Share takes over a snapshot. The caller is its first holder.
func Share(s Snapshot) *Shared {
	if shared, ok := s.(*Shared); ok {
		return shared
	}
	shared := &Shared{Snapshot: s}
	return shared.Hold()
}

// Hold adds a holder. Only one that has yet to release the snapshot may call it.
func (s *Shared) Hold() *Shared {
	s.holders.Add(1)
	return s
}

// Release implements Snapshot.
func (s *Shared) Release() {
	if s.holders.Add(-1) == 0 {
		s.Snapshot.Release()
	}
}
