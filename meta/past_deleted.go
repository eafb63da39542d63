package meta

import (
	"errors"
	"maps"
	"slices"
	"time"
)

// DeletionPause is the longest pause between deletions that count as one.
const DeletionPause = 10 * time.Second

// maxSpells is how many pauses back the start of a deletion is looked for: over a day's worth.
const maxSpells = 16 << 10

// Undeleted returns the present with the last deletion at or under a path undone, and when
// that began. It returns ErrNotFound if nothing there is known to have been deleted.
//
// Putting the files back deletes nothing, so the answer is the same afterwards.
func (f *Forest) Undeleted(path string) (_ Past, since time.Time, err error) {
	all, seen := undeleted{latest: latest{f}}, spells{}
	var above []Ino
	var note func(Tenure) error
	note = func(r Tenure) error {
		if r.Ended() {
			seen.add(r.Until)
		}
		if r.Type != TypeDir || slices.Contains(above, r.Ino) {
			return nil
		}
		above = append(above, r.Ino)
		_, err := all.List(r.Ino, note)
		above = above[:len(above)-1]
		return err
	}
	if err := all.Find(path, note); err != nil || len(seen) == 0 {
		return nil, since, orRefusal(err, ErrNotFound)
	}
	since = seen.lastBegan()
	return undeleted{latest{f}, since}, since, nil
}

// spells has the first and the last deletion in each stretch of a DeletionPause.
type spells map[int64]spell

type spell struct{ first, last time.Time }

func (s spells) add(at time.Time) {
	slot := at.UnixNano() / int64(DeletionPause)
	was, known := s[slot]
	if !known || at.Before(was.first) {
		was.first = at
	}
	if at.After(was.last) {
		was.last = at
	}
	if s[slot] = was; len(s) >= 2*maxSpells {
		for _, old := range slices.Sorted(maps.Keys(s))[:maxSpells] {
			delete(s, old)
		}
	}
}

func (s spells) lastBegan() (began time.Time) {
	for _, slot := range slices.Backward(slices.Sorted(maps.Keys(s))) {
		if !began.IsZero() && began.Sub(s[slot].last) > DeletionPause {
			break
		}
		began = s[slot].first
	}
	return began
}

type undeleted struct {
	latest
	since time.Time
}

// comesBack reports whether a tenure ended in the deletion, and was the last of its name to.
func (p undeleted) comesBack(r Tenure) (bool, error) {
	if r.Ending != Deleted || r.Until.Before(p.since) || r.Ino.IsTop() {
		return false, nil
	}
	return from(p.f, r.Dir.Container(), func(t Tree) (last bool, err error) {
		if n, err := t.record(r.Ino); n.departed() || unlessRefused(err) != nil {
			return false, err
		}
		last = true
		scanErr := t.Scan(tenuresOf(r.Dir, r.Name), append(r.key(), 0), func(key, value []byte) bool {
			var later Tenure
			later, err = decodeTenure(key, value)
			last = later.Ending != Deleted
			return last && err == nil
		})
		return last, errors.Join(scanErr, err)
	})
}

func (p undeleted) Find(path string, visit func(Tenure) error) error {
	var last Tenure
	err := p.f.holdersOf(path, func(r Tenure) error {
		if !r.Ended() || last.Ino != 0 && latestFirst(last, r) < 0 {
			return nil
		}
		back, err := p.comesBack(r)
		if back {
			last = r
		}
		return err
	})
	if err == nil && last.Ino != 0 {
		err = visit(last)
	}
	if err != nil {
		return err
	}
	return p.latest.Find(path, func(now Tenure) error {
		if now.Type != TypeDir {
			return nil
		}
		return visit(now)
	})
}

func (p undeleted) List(dir Ino, visit func(Tenure) error) (bool, error) {
	err := p.f.ended(dir, "", func(r Tenure) error {
		if back, err := p.comesBack(r); !back || err != nil {
			return err
		}
		return visit(r)
	})
	if err == nil {
		err = p.f.present(dir, "", visit)
	}
	if err != nil {
		return false, err
	}
	// One that is still there has forgotten old saves too, and those say nothing of deletions.
	if n, err := p.f.inodeOf(Tenure{Link: linkOf(dir, dir, "")}); err != nil || n.Links > 0 {
		return true, err
	}
	return p.remembers(dir, p.since.Add(-DeletionPause))
}
