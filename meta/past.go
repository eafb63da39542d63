package meta

import (
	"cmp"
	"errors"
	"path"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Past is a tree as it once was. It reads a little at a time, from a forest that goes on
// changing, and holds no replica during a visit.
type Past interface {
	// Find visits what had a path. Of several, the first counts, and directories add up.
	Find(path string, visit func(Tenure) error) error
	// List visits what a directory held. It reports false if some of that may have expired.
	List(dir Ino, visit func(Tenure) error) (complete bool, err error)
	// Relic returns ErrNotFound if the file has expired, and ErrElsewhere if it is no
	// part of this past after all.
	Relic(Tenure) (Relic, error)
	// Ancestor returns the directory to put back for the sake of what is below it.
	Ancestor(path string) (Relic, error)
}

// latest is the Past in which all is as it is, or was last. The others differ from it in part.
type latest struct{ f *Forest }

func (p latest) Find(path string, visit func(Tenure) error) error {
	r, err := p.f.current(path)
	if err != nil || r.Ino == 0 {
		return err
	}
	return visit(r)
}

func (p latest) List(dir Ino, visit func(Tenure) error) (bool, error) {
	return true, p.f.present(dir, "", visit)
}

func (p latest) Relic(r Tenure) (Relic, error) {
	return from(p.f, r.in(), func(t Tree) (Relic, error) { return t.Relic(r.Ino) })
}

func (p latest) Ancestor(path string) (Relic, error) {
	dirs, err := p.f.incarnations(path)
	if len(dirs) == 0 {
		return Relic{}, orRefusal(err, ErrNotFound)
	}
	return p.Relic(dirs[0])
}

// remembers reports whether a directory still has all its tenures that ended after a time.
func (p latest) remembers(dir Ino, since time.Time) (bool, error) {
	until, err := from(p.f, dir.Container(), func(t Tree) (time.Time, error) { return t.forgottenUntil(dir) })
	return until.IsZero() || until.Before(since), err
}

// InSnapshot returns the past that a container's snapshot has. The forest must be of
// committed states.
func (f *Forest) InSnapshot(in ident.Container, s Snapshot) Past {
	return snapshotted{latest{f.Through(func(c ident.Container, read func(Tree) error) error {
		return f.Read(c, func(t Tree) (err error) {
			if c == in {
				if t, err = t.In(s); err != nil {
					return err
				}
			}
			return read(t)
		})
	})}, in}
}

type snapshotted struct {
	latest
	in ident.Container
}

func (p snapshotted) Relic(r Tenure) (Relic, error) {
	if r.in() != p.in {
		return Relic{}, ErrElsewhere
	}
	return p.latest.Relic(r)
}

// WithVersion returns the past in which a path has one of the versions in its history.
func (f *Forest) WithVersion(id OpID) Past { return versioned{latest{f}, id} }

type versioned struct {
	latest
	id OpID
}

func (p versioned) version(r Tenure) (Version, error) {
	return from(p.f, r.in(), func(t Tree) (Version, error) { return t.Version(r.Ino, p.id) })
}

func (p versioned) Find(path string, visit func(Tenure) error) error {
	var found Tenure
	err := p.f.holdersOf(path, func(r Tenure) error {
		_, err := p.version(r)
		if err == nil {
			found = r
		}
		return unlessRefused(err)
	})
	if err != nil || found.Ino == 0 {
		return err
	}
	return visit(found)
}

func (p versioned) Relic(r Tenure) (Relic, error) {
	relic, relicErr := p.latest.Relic(r)
	v, err := p.version(r)
	relic.revert(p.id, v)
	return relic, errors.Join(relicErr, err)
}

// At returns the past at a time, by the clocks of the nodes that made the changes. Modes,
// owners and extended attributes have no history, and are each inode's last.
func (f *Forest) At(then time.Time) Past { return dated{latest{f}, then} }

type dated struct {
	latest
	then time.Time
}

func (p dated) holders(dir Ino, name string, visit func(Tenure) error) error {
	return p.f.holders(dir, name, func(r Tenure) error {
		if r.Since.After(p.then) || r.Ended() && !r.Until.After(p.then) {
			return nil
		}
		return visit(r)
	})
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
	if err != nil || relic.Version == (OpID{}) {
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
