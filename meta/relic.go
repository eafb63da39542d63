package meta

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
)

// Relic is all that it takes to make a file again.
type Relic struct {
	Inode
	Recipe chunk.Recipe
	Xattrs []SetXattr // in the order of their names
	// Older says that the version which was asked for has expired, and this is one before it.
	Older bool
}

// Relic returns a file as it is, or as it was when it lost its last name here.
func (t Tree) Relic(ino Ino) (Relic, error) {
	n, err := t.record(ino)
	if err != nil {
		return Relic{}, err
	}
	version, versionErr := t.Version(ino, n.Version)
	names, err := t.XattrNames(n)
	r := Relic{Inode: n, Recipe: version.Recipe}
	for i := 0; i < len(names) && err == nil; i++ {
		var value []byte
		value, err = t.Xattr(n, names[i])
		r.Xattrs = append(r.Xattrs, SetXattr{Name: names[i], Value: string(value)})
	}
	return r, errors.Join(versionErr, err)
}

// Like reports whether two files differ in nothing that a restore would bring back.
func (r Relic) Like(o Relic) bool {
	return r.Mode == o.Mode && r.UID == o.UID && r.GID == o.GID && r.Mtime.Equal(o.Mtime) &&
		r.Target == o.Target && r.Device == o.Device && r.Recipe.Equal(o.Recipe) && slices.Equal(r.Xattrs, o.Xattrs)
}

// revert gives the file an earlier version. Its privileges were not granted to that.
func (r *Relic) revert(id OpID, v Version) {
	if id != r.Version {
		r.Version, r.Recipe, r.Mtime, r.Size = id, v.Recipe, v.Time, v.Recipe.Size()
		r.Mode = r.Unprivileged()
		r.dropCapabilities()
	}
}

func (r *Relic) dropCapabilities() {
	r.Xattrs = slices.DeleteFunc(slices.Clone(r.Xattrs), func(x SetXattr) bool { return x.Name == CapabilityXattr })
}

// LimitedTo returns the file without the privileges that a user could not have granted to it.
func (r Relic) LimitedTo(uid, gid uint32) Relic {
	if uid == 0 || !r.IsRegular() {
		return r
	}
	if r.dropCapabilities(); r.UID != uid {
		r.Mode &^= setUID
	}
	if (r.UID != uid || r.GID != gid) && r.Mode&groupExecute != 0 {
		r.Mode &^= setGID
	}
	return r
}

// IsGuardedBy reports whether a directory lets in nobody whom this one kept out.
func (r Relic) IsGuardedBy(dir Inode) bool {
	const search = 0o001
	switch {
	case r.Mode&search != 0 && r.Mode&groupExecute != 0:
		return true
	case dir.UID != r.UID || dir.Mode&search != 0:
		return false
	}
	return dir.Mode&groupExecute == 0 || dir.GID == r.GID && r.Mode&groupExecute != 0
}

// IsEmpty reports whether a directory has no entries.
func (n Inode) IsEmpty() bool { return n.entries == 0 }
