package node

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/promise"
)

// These tests open copies of what releases have stored (docs/compatibility.md). They are
// simulated, so they reach no network, and the date is theirs to choose.

// ages is long after any node's certificate has expired.
const ages = 50 * 365 * 24 * time.Hour

// afterRelease runs a test on each release's fixture, some time after that was written.
func afterRelease(t *testing.T, name string, wait time.Duration, test func(*world, promise.Fixture)) {
	for _, f := range promise.Fixtures(t, name) {
		t.Run(f.Release, func(t *testing.T) {
			simulate(t, func(w *world) {
				time.Sleep(time.Until(f.Written.Add(wait)))
				w.timeout = DefaultTimeout // the leases of nodes that were killed must run out
				test(w, f)
			})
		})
	}
}

// unpack visits a directory of a fixture. A directory in it has no data.
func (w *world) unpack(f promise.Fixture, dir string, visit func(name string, isDir bool, data []byte) error) {
	stored, err := fs.Sub(f.Stored, dir)
	w.must(err, fs.WalkDir(stored, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return errors.Join(err, visit(name, true, nil))
		}
		data, err := fs.ReadFile(stored, name)
		return errors.Join(err, visit(name, false, data))
	}))
}

// inherit adds a computer that has a node's data directory, and has yet to start.
func (w *world) inherit(f promise.Fixture, name string) *computer {
	c := &computer{w: w, Settings: Settings{Name: name}, disk: disktest.New(), port: &port{net: w.net, site: name}}
	w.unpack(f, name, func(name string, isDir bool, data []byte) error {
		if isDir {
			return c.disk.MkdirAll(name)
		}
		return disk.WriteFile(c.disk, name, data)
	})
	w.computers = append(w.computers, c)
	c.moveTo(name)
	return c
}

// decrypted returns a function that configures a computer, with the key that its secret opens.
func (c *computer) decrypted() func() Config {
	d, err := decrypt(c.w.t.Context(), noBallast{c.disk}, Secret{Get: func(bool) ([]byte, error) { return fixtureSecret() }})
	c.w.must(err)
	return func() Config {
		config := c.configure()
		config.Disk = d
		return config
	}
}

func fixtureSecret() ([]byte, error) { return []byte(promise.Secret), nil }

func TestAStoredClusterCarriesOn(t *testing.T) {
	afterRelease(t, "cluster", time.Minute, func(w *world, f promise.Fixture) {
		for _, name := range []string{"n1", "n2", "n3", "n4"} {
			c := w.inherit(f, name)
			who, err := readIdentity(c.disk)
			w.must(err)
			w.net.change(func() { c.port.addr, w.net.ports[who.Binding.Addr] = who.Binding.Addr, c.port })
		}
		first, second, third, edge := w.computers[0], w.computers[1], w.computers[2], w.computers[3]

		edge.start()
		for _, name := range append(f.Pins[edge.Name], "/team/carried", "/team/offline") {
			edge.wantEqual(name+", offline", edge.describe(name, promise.File{}), f.Tree[name])
		}
		edge.stop()

		// Two nodes must decode what the third has, and commit what the first had and carried.
		first.start()
		second.start()
		first.commit()
		for _, name := range []string{"/coded/film", "/pending/outbox"} {
			second.wantEqual(name, second.describe(name, promise.File{}), f.Tree[name])
		}
		w.eventually(func() error {
			_, err := second.lookup("/team/carried") // whose content may be on the edge alone
			return err
		})

		third.start()
		edge.start()
		edge.commit()
		w.settle()
		for _, c := range w.computers {
			c.holds(f.Contents)
		}
		first.remembers(f.History)
		second.serves(*f.API)
		w.goOn(f.Contents, func() {
			first.stop()
			first.start()
			w.settle()
		})
	})
}

func TestAStoredClusterOpensAgesLaterAtOtherAddresses(t *testing.T) {
	afterRelease(t, "cluster", ages, func(w *world, f promise.Fixture) {
		for _, name := range []string{"n1", "n2", "n3", "n4"} {
			w.inherit(f, name).start()
		}
		for i, c := range w.computers {
			for _, other := range w.computers[:i] {
				_, err := c.Connect(w.t.Context(), other.port.addr)
				w.must(err)
			}
		}
		for _, c := range w.computers {
			c.commit()
		}
		w.settle()
		w.computers[2].holds(f.Contents)
		w.computers[2].remembers(f.History)
		w.eventually(func() error {
			if w.computers[1].credentials.Expires().Before(time.Now()) {
				return errors.New("the certificates have not been renewed")
			}
			return nil
		})
		w.computers[1].serves(*f.API)
	})
}

func TestAStoredEncryptedNodeCarriesOn(t *testing.T) {
	afterRelease(t, "encrypted", ages, func(w *world, f promise.Fixture) {
		c := w.inherit(f, "n1")
		configure := c.decrypted()
		c.boot(configure())
		w.settle()
		c.holds(f.Contents)
		c.remembers(f.History)
		w.goOn(f.Contents, func() {
			c.stop()
			c.boot(configure())
		})
	})
}

func TestStoredBucketsAndTheirLaptopCarryOn(t *testing.T) {
	afterRelease(t, "buckets", ages, func(w *world, f promise.Fixture) {
		stores := map[string]*buckettest.Memory{"east": buckettest.NewMemory(), "north": buckettest.NewMemory(), "west": buckettest.NewMemory()}
		for name, store := range stores {
			w.unpack(f, name, func(object string, isDir bool, data []byte) (err error) {
				if !isDir {
					_, err = store.Put(w.t.Context(), object, data, bucket.Always)
				}
				return err
			})
		}
		start := func(c *computer, config Config, down string, urls ...string) {
			addresses, err := ParseBuckets(urls)
			w.must(err)
			c.bootOnBuckets(config, Buckets{Addresses: addresses, dial: func(a bucket.Address) (bucket.Store, error) {
				name := path.Base(a.Location())
				link := buckettest.NewLink(stores[name], 1)
				link.SetFaults(buckettest.Faults{RoundTrip: bucketRoundTrip, Down: name == down})
				return link, nil
			}})
		}

		old := w.inherit(f, "n1")
		configure := old.decrypted()
		start(old, configure(), "")
		old.commit()
		old.holds(f.Contents)

		// A new one has only the secret. It finds the buckets at other addresses, and loses one.
		fresh := &computer{w: w, Settings: Settings{Name: "new"}, disk: disktest.New(), port: &port{net: w.net}}
		w.computers = append(w.computers, fresh)
		start(fresh, fresh.configure(), "", "s3://east", "s3://north", "s3://west")
		fresh.stop()
		start(fresh, fresh.configure(), "east")
		fresh.commit()
		fresh.holds(f.Contents)
		fresh.remembers(f.History)
		fresh.stop()

		w.goOn(f.Contents, func() {
			old.stop()
			start(old, configure(), "")
		})
	})
}

// bootOnBuckets takes the steps that a Daemon does.
func (c *computer) bootOnBuckets(config Config, b Buckets) {
	c.w.t.Helper()
	who, err := readIdentity(config.Disk)
	c.w.must(err, config.Listener.Close())
	set, err := b.open(c.w.t.Context(), who, fixtureSecret, config.Log)
	c.w.must(err)
	n, err := OpenOnBuckets(c.w.t.Context(), config, set)
	c.w.must(err)
	n.undo = slices.Insert(n.undo, 0, func() error {
		set.Close()
		return nil
	})
	c.Node, c.served = n.Node, n
}
