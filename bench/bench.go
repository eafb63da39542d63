package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/cli"
)

const dropCachesFile = "/proc/sys/vm/drop_caches"

// bench is one run of the program.
type bench struct {
	options
	dir      string // holds everything that the run makes, but for its work on other targets
	network  *network
	progress io.Writer
}

func run(ctx context.Context, o options, progress io.Writer) (r report, err error) {
	b := &bench{options: o, progress: progress}
	if err := b.findTools(); err != nil {
		return r, err
	}
	if !b.warm {
		if err := unix.Access(dropCachesFile, unix.W_OK); err != nil {
			b.warm = true
			b.say("Cold steps will run warm: it takes root to drop the kernel's caches (%s: %v).", dropCachesFile, err)
		}
	}
	sites := b.sites
	if b.hasEdge() {
		sites++
	}
	if b.network, err = newNetwork(sites, b.rtt); err != nil {
		return r, err
	}
	defer b.network.close()
	if b.scratch, err = filepath.Abs(b.scratch); err != nil {
		return r, err
	}
	if b.dir, err = os.MkdirTemp(b.scratch, "fluidfs-bench-"); err != nil {
		return r, fmt.Errorf("%w: name another directory with --scratch", err)
	}
	defer func() {
		if ctx.Err() != nil {
			err = errors.New("interrupted") // any other failure follows from that
		}
		err = errors.Join(err, os.RemoveAll(b.dir))
	}()
	if err := b.build(ctx); err != nil {
		return r, err
	}

	r = newReport(b.options)
	if steps := everydaySteps(b.groups); len(steps) > 0 {
		if err := b.everyday(ctx, steps, &r); err != nil {
			return r, err
		}
	}
	if b.wants("scale") {
		if err := b.scale(ctx, &r); err != nil {
			return r, err
		}
	}
	if b.wants("api") {
		if r.Puts, err = b.comparePuts(ctx); err != nil {
			return r, err
		}
	}
	if b.wants("erasure") {
		if r.Erasure, err = b.erasure(ctx); err != nil {
			return r, err
		}
	}
	if b.wants("upkeep") {
		if r.Upkeep, err = b.upkeep(ctx); err != nil {
			return r, err
		}
	}
	if b.wants("hierarchy") {
		err = b.hierarchy(ctx, &r)
	}
	return r, err
}

// findTools fails at once for a lack that would otherwise show minutes later.
func (b *bench) findTools() error {
	for tool, needed := range map[string]bool{
		"fusermount3": slices.ContainsFunc(b.groups, func(group string) bool { return group != "api" }),
		"tar":         b.wants("tree") || b.wants("git"),
		"git":         b.wants("git"),
		"sqlite3":     b.wants("sqlite"),
	} {
		if _, err := exec.LookPath(tool); needed && err != nil {
			return fmt.Errorf("the chosen --groups need %s: install it (%w)", tool, err)
		}
	}
	return nil
}

func (b *bench) build(ctx context.Context) (err error) {
	if b.binDir != "" {
		b.binDir, err = filepath.Abs(b.binDir)
		return err
	}
	b.say("Building the commands.")
	b.binDir = filepath.Join(b.dir, "bin")
	cmd := command(ctx, "go", "build", "-o", b.binDir+"/", "github.com/fluidfs/fluidfs/cmd/...")
	cmd.Env = append(cmd.Env, "GOTMPDIR="+b.dir)
	if _, err := output(cmd); err != nil {
		return fmt.Errorf("%w\nrun this inside FluidFS's source, or name built commands with --bin", err)
	}
	return nil
}

// everyday runs the steps on FluidFS and on the other targets.
func (b *bench) everyday(ctx context.Context, steps []step, r *report) error {
	names := []string{ownName}
	for _, d := range b.others {
		names = append(names, d.name)
	}
	t := r.addTable("Everyday work", names...)
	return b.withCluster(ctx, t.Columns[0], func(c *cluster) error {
		targets := []target{c}
		for _, d := range b.others {
			targets = append(targets, d)
		}
		for round := range b.rounds {
			if err := b.round(ctx, round, steps, targets, r); err != nil {
				return err
			}
		}
		return nil
	})
}

// round gives each target a turn at the same new data.
func (b *bench) round(ctx context.Context, round int, steps []step, targets []target, r *report) (err error) {
	in := inputs{noise: newNoise(), bigBytes: int64(b.bigSize), reads: b.reads, commits: b.commits}
	if b.wants("tree") || b.wants("git") {
		if in.tree, err = packTree(ctx, b.tree); err != nil {
			return fmt.Errorf("packing the tree: %w", err)
		}
		defer in.tree.archive.Close()
		r.TreeEntries = len(in.tree.entries)
	}
	for i := range targets {
		// No target always goes first, or always follows the same one's round.
		next := (round + i) % len(targets)
		if err := b.turn(ctx, round, steps, in, targets[next], r.Tables[0].Columns[next]); err != nil {
			return err
		}
	}
	if b.rtt > 0 && b.wants("big") {
		taken, err := b.network.timeStream(ctx, in.bigBytes)
		if err != nil {
			return fmt.Errorf("one TCP stream: %w", err)
		}
		b.say("round %d, one TCP stream: %.3f s", round+1, taken.Seconds())
		r.Stream.add(taken)
	}
	return nil
}

// turn runs the steps in a new directory of one target.
func (b *bench) turn(ctx context.Context, round int, steps []step, in inputs, t target, results *column) (err error) {
	dir, err := os.MkdirTemp(t.root(), "fluidfs-bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, t.discard(ctx, dir)) }()
	for _, s := range steps {
		taken, err := b.timeStep(ctx, s, in, t, dir)
		if err != nil {
			return fmt.Errorf("%s, %s: %w", results.Name, s.name, err)
		}
		b.say("round %d, %s, %s: %.3f s", round+1, results.Name, s.name, taken.Seconds())
		results.step(s.name).add(taken)
	}
	return nil
}

func (b *bench) timeStep(ctx context.Context, s step, in inputs, t target, dir string) (taken time.Duration, err error) {
	if s.prepare != nil {
		if err := s.prepare(ctx); err != nil {
			return 0, err
		}
	}
	if s.cold {
		if dir, err = t.coldView(ctx, dir); err != nil {
			return 0, err
		}
		if err := b.dropCaches(); err != nil {
			return 0, err
		}
	}
	start := time.Now()
	if err := s.run(ctx, in, dir); err != nil {
		return 0, err
	}
	taken = time.Since(start)
	if err := t.commit(ctx); err != nil {
		return 0, err
	}
	if s.untilCommitted {
		taken = time.Since(start)
	}
	if s.check != nil {
		if err := s.check(ctx, in, dir); err != nil {
			return 0, err
		}
	}
	return taken, t.settle(ctx)
}

func (b *bench) dropCaches() error {
	if b.warm {
		return nil
	}
	unix.Sync() // dirty pages would stay
	return os.WriteFile(dropCachesFile, []byte("3"), 0)
}

func (b *bench) say(format string, args ...any) {
	_, _ = fmt.Fprintln(b.progress, cli.Message(fmt.Sprintf(format, args...))) // the results matter, not this
}
