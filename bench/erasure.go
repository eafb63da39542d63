package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

const (
	objectBytes = 4 << 20
	// fragmentBytes is what crosses to or from each other site, with a 2+1 code.
	fragmentBytes = objectBytes / 2
	// A connection that has carried nothing takes many round trips to open its
	// window. So each side of the comparison first makes some transfers that do not count.
	warmUps         = 10
	objectsPerRound = 5
	nodesAtHome     = 3
	home, near, far = 0, 1, 2
	erasureCaption  = "**A 4 MiB file as 2+1 fragments.** The other two sites are 110 ms and 240 ms away, and 150 ms apart.\n" +
		"A put is create, write, fsync and close; it needs the far site. A cold get is open and read, at another\n" +
		"node of the writer's site; it needs the near one. Each takes turns with a bare TCP transfer of one fragment."
)

var (
	worldSites = []string{home: "europe", near: "america", far: "japan"}
	// worldMillis are round trips, with the longest of the Giza paper's World-2-1.
	worldMillis = [][]time.Duration{{0, 110, 240}, {110, 0, 150}, {240, 150, 0}}
)

// world is a cluster with a subquorum's worth of nodes at home, and one at each other site.
type world struct {
	cluster
	writer, reader *node
	toFar, toNear  bareLink
}

// erasure times puts and gets beside the transfers that they cannot do without.
func (b *bench) erasure(ctx context.Context) (*grid, error) {
	network, err := newWorld(len(worldSites), func(from, to int) time.Duration { return worldMillis[from][to] * time.Millisecond })
	if err != nil {
		return nil, err
	}
	defer network.close()
	w := new(world)
	for i, at := range append(slices.Repeat([]int{home}, nodesAtHome), near, far) {
		w.nodes = append(w.nodes, &node{
			process: process{name: fmt.Sprint("core", i+1), site: network.sites[at]}, binDir: b.binDir,
			flags: append([]string{"--site", worldSites[at]}, b.nodeFlags...), unmounted: i > 1,
		})
	}
	w.writer, w.reader = w.nodes[0], w.nodes[1]
	for link, to := range map[*bareLink]int{&w.toFar: far, &w.toNear: near} {
		if link.there, link.here, err = connect(ctx, network.sites[to], network.sites[home]); err != nil {
			return nil, err
		}
		defer link.close()
		defer context.AfterFunc(ctx, link.close)()
	}
	g := &grid{Title: "Median", Columns: []string{"FluidFS, ms", "Bare, ms", "% of bare"}}
	b.say("erasure: starting %d nodes.", len(w.nodes))
	return g, w.run(ctx, b.dir, func() error {
		objects := b.rounds * objectsPerRound
		if err := w.measure(ctx, b, g, "voters at the writer's site", objects, "home", "--site", worldSites[home]); err != nil {
			return err
		}
		return w.measure(ctx, b, g, "voters spread over the sites", objects, "spread")
	})
}

// measure adds the rows for one new container.
func (w *world) measure(ctx context.Context, b *bench, g *grid, title string, objects int, dir string, flags ...string) error {
	create := []string{"container", "create", filepath.Join(w.writer.mount(), dir), "--erasure", "2+1"}
	if _, err := w.writer.ctl(ctx, append(create, flags...)...); err != nil {
		return err
	}
	if err := w.settle(ctx); err != nil {
		return err
	}
	content, data := newNoise(), make([]byte, objectBytes)
	object := func(i int, at *node) string {
		for done := 0; done < objectBytes; done += blockBytes {
			content.fill(data[done:][:blockBytes], int64(i*objectBytes+done))
		}
		return filepath.Join(at.mount(), dir, fmt.Sprint(i))
	}
	compare := func(what string, ours func(i int) (time.Duration, error), bare func() error) error {
		var oursTook, bareTook []time.Duration
		for i := range warmUps + objects {
			took, err := ours(i)
			start := time.Now()
			if err := errors.Join(err, bare()); err != nil {
				return err
			}
			oursTook, bareTook = append(oursTook, took), append(bareTook, time.Since(start))
			b.say("%s %d, %s: %.1f ms, bare %.1f ms", what, i+1, title, millis(took), millis(bareTook[i]))
		}
		a, z := millis(median(oursTook[warmUps:])), millis(median(bareTook[warmUps:]))
		g.add(what+", "+title, a, z, 100*a/z)
		return nil
	}
	err := compare("put", func(i int) (time.Duration, error) { return timePut(object(i, w.writer), data) }, w.toFar.send)
	if err == nil {
		err = w.settle(ctx)
	}
	if err != nil {
		return err
	}
	return compare("cold get", func(i int) (time.Duration, error) { return w.timeGet(ctx, object(i, w.reader), data) }, w.toNear.fetch)
}

func timePut(name string, data []byte) (time.Duration, error) {
	start := time.Now()
	f, err := os.Create(name)
	if err != nil {
		return 0, err
	}
	_, err = f.Write(data)
	err = errors.Join(err, f.Sync(), f.Close())
	return time.Since(start), err
}

func (w *world) timeGet(ctx context.Context, name string, want []byte) (time.Duration, error) {
	if err := w.chill(ctx, name); err != nil {
		return 0, err
	}
	got, start := make([]byte, len(want)), time.Now()
	f, err := os.Open(name)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	_, err = io.ReadFull(f, got)
	took := time.Since(start)
	if err == nil && !bytes.Equal(got, want) {
		err = wrong("%s has other bytes than were written", name)
	}
	return took, err
}

// chill leaves no whole blob of a file at home: neither the writer's own, nor one that
// the reader has fetched ahead, or was about to.
func (w *world) chill(ctx context.Context, name string) error {
	inside, err := filepath.Rel(w.reader.mount(), name)
	if err != nil {
		return err
	}
	time.Sleep(worldMillis[home][far] * time.Millisecond)
	for _, n := range []*node{w.writer, w.reader} {
		err := await(ctx, n.name+" caches nothing", pollInterval, func() (bool, error) {
			freed, err := ask[control.Eviction](ctx, n, "evict", filepath.Join(n.mount(), inside))
			return freed.FreedBytes == 0, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// bareLink is a TCP connection, with the kernel's defaults, from home to another site.
type bareLink struct {
	here, there net.Conn
	buffers     [2][fragmentBytes]byte
}

func (l *bareLink) send() error  { return l.exchange(fragmentBytes, 1) }
func (l *bareLink) fetch() error { return l.exchange(1, fragmentBytes) }

func (l *bareLink) exchange(outBytes, backBytes int) error {
	answered := make(chan error, 1)
	go func() {
		_, err := io.ReadFull(l.there, l.buffers[0][:outBytes])
		if err == nil {
			_, err = l.there.Write(l.buffers[0][:backBytes])
		}
		answered <- err
	}()
	_, err := l.here.Write(l.buffers[1][:outBytes])
	if err == nil {
		_, err = io.ReadFull(l.here, l.buffers[1][:backBytes])
	}
	if err != nil {
		l.close()
	}
	return errors.Join(err, <-answered)
}

func (l *bareLink) close() { _, _ = l.here.Close(), l.there.Close() }
