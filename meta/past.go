package meta

import (
	"errors"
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
