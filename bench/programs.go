package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const (
	gitStatusRuns  = 5
	sqliteRowBytes = 200
)

// git runs in the unpacked tree, without the user's settings or background work.
func git(ctx context.Context, dir string, args ...string) (string, error) {
	all := []string{"-C", filepath.Join(dir, treeName)}
	for _, setting := range []string{
		"user.name=Bench", "user.email=bench@example.com", "safe.directory=*",
		"gc.auto=0", "maintenance.auto=false", "core.excludesFile=" + os.DevNull, "core.attributesFile=" + os.DevNull,
	} {
		all = append(all, "-c", setting)
	}
	cmd := command(ctx, "git", append(all, args...)...)
	cmd.Env = append(cmd.Env, "GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL="+os.DevNull)
	return output(cmd)
}

func gitCommit(ctx context.Context, _ inputs, dir string) error {
	for _, args := range [][]string{{"init"}, {"add", "."}, {"commit", "--quiet", "--message=Import"}} {
		if _, err := git(ctx, dir, args...); err != nil {
			return err
		}
	}
	return nil
}

// checkGitCommit reads the commit's trees and its objects' headers. That warms
// nothing that git status reads, as git fsck would.
func checkGitCommit(ctx context.Context, in inputs, dir string) error {
	listing, err := git(ctx, dir, "ls-tree", "-r", "-t", "--long", "-z", "HEAD")
	if err != nil {
		return err
	}
	sizes := map[string]string{}
	for line := range strings.SplitSeq(listing, "\x00") {
		details, name, _ := strings.Cut(line, "\t")
		sizes[name] = details[strings.LastIndexByte(details, ' ')+1:]
	}
	for name, want := range in.tree.entries {
		if !want.isDir && sizes[name] != fmt.Sprint(want.size) {
			return wrong("the commit gives %q the size %q, not %d", name, sizes[name], want.size)
		}
	}
	return nil
}

func gitStatus(ctx context.Context, _ inputs, dir string) error {
	for range gitStatusRuns {
		changes, err := git(ctx, dir, "status", "--porcelain")
		if err != nil {
			return err
		}
		if changes != "" {
			return wrong("git finds changes:\n%s", tail(changes))
		}
	}
	return nil
}

// sqlite runs a script with SQLite's defaults: a rollback journal, fully synced.
func sqlite(ctx context.Context, dir, script string) (string, error) {
	cmd := command(ctx, "sqlite3", "-batch", "-bail", "-init", os.DevNull, filepath.Join(dir, "rows.sqlite"))
	cmd.Stdin = strings.NewReader(script)
	return output(cmd)
}

func sqliteCommits(ctx context.Context, in inputs, dir string) error {
	insert := fmt.Sprintf("INSERT INTO entries VALUES (randomblob(%d));\n", sqliteRowBytes)
	_, err := sqlite(ctx, dir, "CREATE TABLE entries (body BLOB);\n"+strings.Repeat(insert, in.commits))
	return err
}

func checkSQLite(ctx context.Context, in inputs, dir string) error {
	got, err := sqlite(ctx, dir, "PRAGMA integrity_check; SELECT count(DISTINCT body), sum(length(body)) FROM entries;")
	if want := fmt.Sprintf("ok\n%d|%d\n", in.commits, in.commits*sqliteRowBytes); err == nil && got != want {
		err = wrong("SQLite answers %q, not %q", got, want)
	}
	return err
}
