package meta

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// maxPageKeys bounds the time for which a page holds up the log.
const maxPageKeys = 256

// expiryPage removes the records under some keys, if nothing needs them, and all that
// hangs on those.
type expiryPage struct {
	through uint64 // the state that they were chosen from had reached this index
	keys    []string
}

func (*expiryPage) kind() taskKind { return taskPage }

func (p *expiryPage) code(c *codec.Codec) {
	codec.Uint(c, &p.through)
	codec.Slice(c, &p.keys, func(key *string, c *codec.Codec) {
		c.String(key)
		c.Require(isMortal(*key))
	})
	c.Require(len(p.keys) <= maxPageKeys)
}

func (p *expiryPage) perform(t *txn, r *Register) error {
	bonds, err := t.bonds(func(Foothold) bool { return true })
	bonds.floor = min(bonds.floor, r.floor, p.through)
	for i := 0; i < len(p.keys) && err == nil; i++ {
		key, m := []byte(p.keys[i]), mortalOf(table(p.keys[i][0]))
		value, free, getErr := t.Get(key)
		if err = getErr; free && err == nil {
			free, err = m.free(bonds, key, value)
		}
		if free && err == nil && m.remove != nil {
			err = m.remove(t, r, key, value)
		}
		if free {
			t.Writes.Delete(key)
		}
	}
	return err
}

// mortal is a table whose records expire.
type mortal struct {
	table    table
	keyBytes int // at least
	// due says whether the retention lets a record go, if it has a say.
	due func(s *sifting, key, value []byte) (bool, error)
	// free says whether nothing needs it.
	free func(b *bonds, key, value []byte) (bool, error)
	// remove takes what hangs on it.
	remove func(t *txn, r *Register, key, value []byte) error
}

// mortals are in an order in which none waits for a later one.
var mortals = [...]mortal{
	{pages, 17, nil, (*bonds).page, nil},
	{formerNames, 25, nil, (*bonds).formerName, nil},
	{snapshotGraves, 17, nil, (*bonds).snapshot, nil},
	{formerRecipes, 49, nil, (*bonds).formerRecipe, (*txn).removeFormerRecipe},
	{versionGraves, 25, (*sifting).version, (*bonds).version, (*txn).removeVersion},
	{inodeGraves, 17, (*sifting).inode, (*bonds).inode, (*txn).removeInode},
	{tenures, 9, (*sifting).tenure, (*bonds).tenure, (*txn).removeTenure},
	{events, 25, (*sifting).event, (*bonds).event, nil},
	{backups, 17, nil, (*bonds).backup, nil},
	{outcomes, 17, nil, (*bonds).outcome, nil},
	{footholds, 9, nil, (*bonds).foothold, (*txn).removeSession},
}

func mortalOf(t table) *mortal {
	if i := slices.IndexFunc(mortals[:], func(m mortal) bool { return m.table == t }); i >= 0 {
		return &mortals[i]
	}
	return nil
}

func isMortal(key string) bool {
	return key != "" && mortalOf(table(key[0])) != nil && len(key) >= mortalOf(table(key[0])).keyBytes
}

func (t *txn) removeVersion(r *Register, key, _ []byte) error {
	return t.forgetVersion(r, Ino(keyNumber(key, 0)), keyOp(key, 1))
}

func (t *txn) forgetVersion(r *Register, ino Ino, id OpID) error {
	r.Versions++
	t.Writes.Delete(id.of(versions, ino))
	bearer, err := t.Bearer(0, id)
	if bearer == ino {
		t.Writes.Delete(id.key(bearers))
	}
	return err
}

func (t *txn) removeInode(r *Register, key, _ []byte) error {
	n, leans, err := t.leans(key)
	if err != nil || !leans {
		return err
	}
	names, err := t.XattrNames(n)
	for _, name := range names {
		t.Writes.Delete(xattrs.named(name, uint64(n.Ino)))
	}
	if err == nil && n.Version != (OpID{}) {
		err = t.forgetVersion(r, n.Ino, n.Version)
	}
	if t.disown(n); n.into != 0 {
		t.Writes.Delete(inodeGraves.key(uint64(n.into), uint64(n.Ino)))
	}
	if n.Hops > 0 {
		t.Writes.Delete(passages.key(uint64(n.Ino)))
		r.arrivals = t.stamp
	}
	t.Writes.Delete(locks.key(uint64(n.Ino)))
	t.Writes.Delete(inodes.key(uint64(n.Ino)))
	r.Inodes++
	return err
}

// removeSession leaves of a node only its Origin, by which its ops apply once.
func (t *txn) removeSession(_ *Register, key, _ []byte) error {
	node := ident.Node(keyNumber(key, 0))
	if _, known := t.leases.all[node]; known {
		delete(t.leases.all, node)
		t.leases.changed[node] = true
		t.Writes.Delete(sessions.key(uint64(node)))
	}
	return nil
}
