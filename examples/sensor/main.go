// Sensor takes a reading at intervals and appends it to a file in a FluidFS
// cluster. No reading is lost or repeated, however long the cluster is out of
// reach and whenever the sensor is killed.
//
//	export FLUIDFS_TOKEN=...   # the right to append is enough
//	sensor -dir /var/lib/sensor -path /sensors/load.log
//
// Readings go to a journal on the local disk first, and the file in the cluster
// is always a prefix of that. Each append is conditional on the file's size, so
// one that is repeated, even weeks later, cannot take effect twice.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/client"
)

const batchBytes = 256 << 10

var (
	dir     = flag.String("dir", "", "the local `directory` for the journal")
	path    = flag.String("path", "", "the `file` in the cluster, which nobody else may write")
	address = flag.String("address", "", "the nodes, as `HOST:PORT,...` (default: those that the token names)")
	source  = flag.String("source", "/proc/loadavg", "the `file` whose first line is the reading")
	every   = flag.Duration("every", time.Second, "the time between readings")
	total   = flag.Int("count", 0, "exit once the cluster has this many readings (default: never)")
)

func main() {
	flag.Parse()
	if *dir == "" || *path == "" || *every <= 0 || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx); err != nil && ctx.Err() == nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	c, err := client.New(client.Config{
		Token: os.Getenv("FLUIDFS_TOKEN"),
		Addrs: strings.FieldsFunc(*address, func(r rune) bool { return r == ',' }),
	})
	if err != nil {
		return err
	}
	defer c.Close()
	j, err := openJournal(*dir)
	if err != nil {
		return err
	}
	defer j.close()

	more := make(chan struct{}, 1)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return measure(ctx, j, more) })
	group.Go(func() error { return ship(ctx, c, j, more) })
	return group.Wait()
}

// measure takes readings, and never waits for the network. It closes more when
// it has taken them all.
func measure(ctx context.Context, j *journal, more chan<- struct{}) error {
	ticker := time.NewTicker(*every)
	defer ticker.Stop()
	for *total == 0 || j.lines < *total {
		value, err := os.ReadFile(*source)
		if err != nil {
			return err
		}
		value, _, _ = bytes.Cut(value, []byte("\n"))
		if err := j.add(fmt.Sprintf("%d %s %s", j.lines+1, time.Now().UTC().Format(time.RFC3339Nano), value)); err != nil {
			return err
		}
		select {
		case more <- struct{}{}:
		default:
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	close(more)
	return nil
}

// ship sends the journal in batches. It starts with the batch that it had begun
// when it last ran, since that may or may not have arrived.
func ship(ctx context.Context, c *client.Client, j *journal, more <-chan struct{}) error {
	b, err := j.lastBatch()
	for measuring := true; err == nil; {
		if err := send(ctx, c, j, b); err != nil {
			return err
		}
		for b.to == j.size.Load() {
			if !measuring {
				return nil
			}
			select {
			case _, measuring = <-more:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		b = batch{b.to, min(j.size.Load(), b.to+batchBytes)}
		err = j.begin(b)
	}
	return err
}

// send returns once a batch is committed, or if only a person can help.
func send(ctx context.Context, c *client.Client, j *journal, b batch) error {
	data, err := j.read(b)
	if err != nil || len(data) == 0 {
		return err
	}
	for {
		_, err := c.Append(ctx, *path, data, client.IfSize(b.from))
		if errors.Is(err, client.ErrChanged) {
			// If an earlier try got through, the file ends where the batch does.
			_, err = c.Append(ctx, *path, nil, client.IfSize(b.to))
		}
		switch {
		case errors.Is(err, client.ErrChanged):
			return fmt.Errorf("%s is not what this journal has sent: give each sensor a path and a directory of its own", *path)
		case err == nil, ctx.Err() != nil, errors.Is(err, fs.ErrPermission), errors.Is(err, fs.ErrInvalid),
			errors.Is(err, syscall.EISDIR), errors.Is(err, syscall.ENOTDIR):
			return err
		}
		log.Print("still trying: ", err)
		time.Sleep(time.Second)
	}
}
