package meta

import (
	"cmp"
	"path"
	"time"
)

// At returns the past at a time, by the clocks of the nodes that made the changes. Modes,
// owners and extended attributes have no history, and are each inode's last.
func (f *Forest) At(then time.Time) Past { return dated{latest{f}, then} }

type dated struct {
	latest
	then time.Time
}

func (p dated) covers(r Tenure) bool {
	return !r.Since.After(p.then) && (!r.Ended() || r.Until.After(p.then))
}

// holders visits what had a name at the time or, if the name is empty, any name.
func (p dated) holders(dir Ino, name string, visit func(Tenure) error) error {
	whole, err := p.remembers(dir, p.then.Add(1))
	if err != nil {
		return err
	}
	var before Tenure // the last of a name to have ended by then, while no other is known to cover it
	standIn := func() error {
		r := before
		if before = (Tenure{}); whole || r.Ino == 0 {
			return nil
		}
		if stands, err := p.standsIn(r); !stands || err != nil {
			return err
		}
		return visit(r)
	}
	err = p.f.ended(dir, name, func(r Tenure) error {
		if r.Name != before.Name {
			if err := standIn(); err != nil {
				return err
			}
		}
		if p.covers(r) {
			before = Tenure{}
			return visit(r)
		} else if !r.Until.After(p.then) {
			before = r
		}
		return nil
	})
	if err == nil {
		err = standIn()
	}
	if err != nil {
		return err
	}
	return p.f.present(dir, name, func(r Tenure) error {
		if !p.covers(r) {
			return nil
		}
		return visit(r)
	})
}

// standsIn reports whether a file that had lost its name by then is an earlier save of one
// that has expired. It was replaced, or renamed to a backup that did not last as long as it had.
func (p dated) standsIn(r Tenure) (bool, error) {
	n, err := p.f.inodeOf(r)
	stands := n.IsRegular() && n.Links == 0 && r.Ending != Deleted && n.Ctime.Sub(r.Until) <= r.Until.Sub(r.Since)
	if !stands || err != nil {
		return false, err
	}
	err = p.f.present(r.Dir, r.Name, func(now Tenure) error { stands = !p.covers(now); return nil })
	return stands, err
}

func (p dated) Find(name string, visit func(Tenure) error) error {
	r, err := p.holder(name)
	if err != nil || r.Ino == 0 {
		return err
	}
	return visit(r)
}

// holder takes a directory on the way that has been renamed since by its present name too.
func (p dated) holder(name string) (found Tenure, err error) {
	if name == "/" {
		return rootTenure, nil
	}
	dir, err := p.holder(path.Dir(name))
	if err == nil && dir.Type != TypeDir {
		dir, err = p.f.current(path.Dir(name))
	}
	if err == nil && dir.Type == TypeDir {
		err = p.holders(dir.Ino, path.Base(name), func(r Tenure) error { found = r; return nil })
	}
	return found, err
}

func (p dated) List(dir Ino, visit func(Tenure) error) (bool, error) {
	if err := p.holders(dir, "", visit); err != nil {
		return false, err
	}
	return p.remembers(dir, p.then.Add(1))
}

// dating is a version, and its id.
type dating struct {
	id OpID
	Version
}

func (d dating) before(o dating) bool {
	return cmp.Or(d.Time.Compare(o.Time), cmp.Compare(d.id.Origin, o.id.Origin), cmp.Compare(d.id.Seq, o.id.Seq)) < 0
}

func (p dated) Relic(r Tenure) (Relic, error) {
	relic, err := p.latest.Relic(r)
	if relic.Older = !p.covers(r); err != nil || relic.Version == (OpID{}) {
		return relic, err
	}
	current, err := from(p.f, r.in(), func(t Tree) (Version, error) { return t.Version(r.Ino, relic.Version) })
	if err != nil || !current.Time.After(p.then) {
		return relic, err
	}
	last, next := dating{Version: Version{Time: r.Since}}, dating{relic.Version, current}
	err = p.f.versionsOf(r, func(id OpID, v Version) {
		if d := (dating{id, v}); v.Time.After(p.then) && d.before(next) {
			next = d
		} else if !v.Time.After(p.then) && (last.id == OpID{} || last.before(d)) {
			last = d
		}
	})
	if relic.Older = next.Parent != last.id; relic.Older && last.id == (OpID{}) {
		return relic, orRefusal(err, ErrNotFound)
	}
	relic.revert(last.id, last.Version)
	return relic, err
}
