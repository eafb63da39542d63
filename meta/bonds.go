package meta

import (
	"cmp"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// bonds are what keeps records whatever the retention.
type bonds struct {
	Tree
	floor     uint64
	cut       date
	snapshots []uint64
	inodes    map[Ino]bool // that are open, or that a lease names
	versions  map[Kept]bool
	sessions  Sessions
}

// bonds takes the floor from those footholds that count for it.
func (t Tree) bonds(counts func(Foothold) bool) (*bonds, error) {
	b := &bonds{Tree: t, floor: ^uint64(0), inodes: map[Ino]bool{}, versions: map[Kept]bool{}}
	in, infoErr := t.info()
	r, registerErr := t.Register()
	snapshots, snapshotsErr := t.snapshotIndexes()
	all, sessionsErr := t.Sessions()
	b.cut, b.snapshots, b.sessions = r.cut, snapshots, all
	for _, s := range all {
		for _, st := range append(slices.Clip(s.stages), stage{rights: s.fence.rights}) {
			for dir := range st.rights {
				b.inodes[dir] = true
			}
		}
	}
	err := t.eachFoothold(func(f Foothold) {
		if counts(f) {
			b.floor = min(b.floor, f.index(in.Generation))
		}
		for _, k := range f.Kept {
			b.inodes[k.Ino], b.versions[k] = true, true
		}
	})
	return b, cmp.Or(infoErr, registerErr, snapshotsErr, sessionsErr, err)
}

// has reports whether any key has a prefix.
func (t Tree) has(prefix []byte) (found bool, err error) {
	err = t.Scan(prefix, nil, func(_, _ []byte) bool {
		found = true
		return false
	})
	return found, err
}

// lifeOf completes a grave with the birth of a version, and returns that too.
func (t Tree) lifeOf(key, value []byte, ino Ino, id OpID) (g grave, v Version, err error) {
	if err = decode(key, value, g.code); err == nil && id != (OpID{}) {
		v, err = t.Version(ino, id)
		g.born = v.Born
	}
	return g, v, err
}

func (b *bonds) version(key, value []byte) (bool, error) {
	k := Kept{Ino(keyNumber(key, 0)), keyOp(key, 1)}
	g, _, err := b.lifeOf(key, value, k.Ino, k.Version)
	if err != nil || g.died > b.floor || b.versions[k] || b.versions[Kept{Ino: k.Ino}] || g.spans(b.snapshots) {
		return false, err
	}
	file, err := b.record(k.Ino)
	return file.Version != k.Version, unlessRefused(err)
}

func (b *bonds) inode(key, value []byte) (bool, error) {
	dead, leans, err := b.leans(key)
	if err != nil || !leans {
		return true, err
	}
	if dead.Links > 0 || dead.Parent != Ino(keyNumber(key, 0)) || dead.Ino.IsTop() || dead.doubts > 0 || b.inodes[dead.Ino] {
		return false, nil
	}
	g, last, err := b.lifeOf(key, value, dead.Ino, dead.Version)
	if err != nil || g.died > b.floor || dead.Version != (OpID{}) && g.spans(b.snapshots) {
		return false, err
	}
	if dead.IsDir() {
		// The history has paths through it, and a shell may be in a twin for good.
		if survivor, err := b.twinOf(dead); err != nil || g.died > b.cut.index || survivor.Links > 0 {
			return false, err
		}
	}
	needed, err := b.has(inodeGraves.key(uint64(dead.Ino)))
	if !needed && err == nil && (last.Parent != OpID{} || dead.Hops > 0) { // or it has had no other version
		needed, err = b.has(versionGraves.key(uint64(dead.Ino)))
	}
	return !needed, err
}

// twinOf returns the inode that stands for one, or the zero Inode.
func (t Tree) twinOf(n Inode) (Inode, error) {
	if n.into == 0 {
		return Inode{}, nil
	}
	survivor, err := t.Survivor(n.into)
	if err != nil {
		return Inode{}, err
	}
	return t.record(survivor)
}

// event keeps what a follower that starts afresh needs: one for each version, and one for
// each inode's latest name, at which it looks at them all.
func (b *bonds) event(key, value []byte) (free bool, _ error) {
	var e Event
	if err := decode(key, value, e.code); err != nil {
		return false, err
	}
	if e.Version != (OpID{}) {
		_, found, err := b.Get(e.Version.of(versions, e.Ino))
		return !found, err
	}
	const maxLooks = 64
	namings, err := collect(b.Tree, backlinks.key(uint64(e.Ino)), nil, maxLooks, func(key, value []byte) (n naming, err error) {
		err = decode(key, value, n.code)
		return n, err
	})
	return len(namings) == 0 || slices.ContainsFunc(namings, func(n naming) bool { return n.index > keyNumber(key, 0) }), err
}

func keyStamp(key []byte, i int) Stamp { return Stamp{keyNumber(key, i), keyNumber(key, i+1)} }

func (b *bonds) page(key, _ []byte) (bool, error) {
	return keyStamp(key, 0).Compare(b.cut.lastPage) <= 0, nil
}

func (b *bonds) formerName(key, _ []byte) (bool, error) {
	return keyStamp(key, 1).Compare(b.cut.lastPage) <= 0, nil
}

func (b *bonds) backup(key, value []byte) (bool, error) {
	var k backup
	origin, originErr := b.Origin(ident.Node(keyNumber(key, 0)))
	gone, goneErr := b.outcome(key, nil)
	err := cmp.Or(originErr, goneErr, decode(key, value, k.code))
	return gone || origin.Seq >= k.seq+backupOps && len(origin.gaps) == 0, err
}

// outcome frees a record of a node that was removed before all that any node needs. Ops
// of its own that others carried have then committed.
func (b *bonds) outcome(key, _ []byte) (bool, error) {
	f, err := b.Foothold(ident.Node(keyNumber(key, 0)))
	return f.left != 0 && f.left <= b.floor, err
}

// foothold waits for the history as well, which takes a node's name from its session.
func (b *bonds) foothold(key, _ []byte) (bool, error) {
	f, err := b.Foothold(ident.Node(keyNumber(key, 0)))
	s := b.sessions[f.Node]
	return f.left != 0 && f.left <= min(b.floor, b.cut.index) && !s.Live && len(s.stages) == 0, err
}
