package pool

import (
	"maps"
	"slices"
)

// Reclaim has each op in the open pools claim again those of its blobs that are here.
// It is for a blob store that has lost its claims.
func (s *Set) Reclaim() error {
	s.mu.Lock()
	pools := slices.Collect(maps.Values(s.pools))
	s.mu.Unlock()
	for _, p := range pools {
		var all merge
		p.mu.Lock()
		for origin, r := range p.runs {
			all = append(all, p.cursorIn(origin, r.applied, maxCounter))
		}
		p.mu.Unlock()
		err := all.each(func(e *Entry) error {
			_, err := p.claim(e)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
