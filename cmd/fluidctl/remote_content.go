package main

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/cli"
)

func (t *tool) put() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put FILE PATH",
		Short: "Write a file to a cluster, without a mount",
		Long: `Create or replace PATH, atomically, with the content of FILE, or of standard
input if that is "-". Missing directories are made. If PATH ends in "/", the
file keeps its name. Run again after an interruption, it sends only the rest.`,
		Example: `  fluidctl put holiday.jpg /photos/
  date | fluidctl put --append - /logs/boots`,
		Args: cli.Args(2, 2),
	}
	options := writeFlags(cmd)
	absent := cmd.Flags().Bool("if-absent", false, "fail rather than replace anything")
	appending := cmd.Flags().Bool("append", false, "add to the end of the file, up to 1 MiB")
	return remote(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		source, target, opts := args[0], args[1], options()
		if *absent && *appending {
			return errors.New("--if-absent and --append do not go together")
		} else if *absent {
			opts = append(opts, client.IfAbsent())
		}
		in := cmd.InOrStdin()
		if source != "-" {
			file, err := os.Open(source)
			if err != nil {
				return err
			}
			defer file.Close()
			if in = file; strings.HasSuffix(target, "/") {
				target += filepath.Base(source)
			}
		}
		result, err := send(cmd, c, in, target, *appending, opts)
		if err != nil {
			return err
		}
		return t.showWrite(cmd, result)
	})
}

func send(cmd *cobra.Command, c *client.Client, in io.Reader, target string, appending bool, opts []client.Option) (client.Result, error) {
	head, err := io.ReadAll(io.LimitReader(in, api.MaxDataBytes+1))
	switch {
	case err != nil:
		return client.Result{}, err
	case appending:
		return c.Append(cmd.Context(), target, head, opts...)
	case len(head) <= api.MaxDataBytes:
		return c.Put(cmd.Context(), target, head, opts...)
	}
	// An upload reads its content more than once, so that of a pipe has to be kept.
	file, start, size, ok := seekable(in, int64(len(head)))
	if !ok {
		if file, err = os.CreateTemp("", "fluidctl-put-"); err != nil {
			return client.Result{}, err
		}
		defer file.Close()
		_ = os.Remove(file.Name()) // it lasts while it is open
		if size, err = io.Copy(file, io.MultiReader(bytes.NewReader(head), in)); err != nil {
			return client.Result{}, err
		}
	}
	return c.Upload(cmd.Context(), target, io.NewSectionReader(file, start, size), size, opts...)
}

// seekable returns the regular file behind a reader that has given some bytes,
// where those began, and how many there are from there on.
func seekable(in io.Reader, given int64) (file *os.File, start, size int64, ok bool) {
	if file, ok = in.(*os.File); !ok {
		return nil, 0, 0, false
	}
	info, statErr := file.Stat()
	at, seekErr := file.Seek(0, io.SeekCurrent)
	if statErr != nil || seekErr != nil || !info.Mode().IsRegular() || info.Size() < at {
		return nil, 0, 0, false
	}
	return file, at - given, info.Size() - at + given, true
}

func (t *tool) get() *cobra.Command {
	return remoteRead(&cobra.Command{
		Use:   "get PATH [FILE]",
		Short: "Read a file from a cluster, without a mount",
		Long: `Copy one version of PATH to FILE, into it if it is a directory, or to standard
output if it is left out or "-". FILE is replaced only once all has arrived.`,
		Example: `  fluidctl get /photos/holiday.jpg .
  fluidctl get --consistency 'strong<150ms=1,eventual=0.5' /config/app.json`,
		Args: cli.Args(1, 2),
	}, func(cmd *cobra.Command, c *client.Client, args []string) error {
		toOutput := len(args) == 1 || args[1] == "-"
		if toOutput && t.json {
			return errors.New("--json needs standard output for itself: name a FILE for the content")
		}
		content, err := c.Open(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		defer content.Close()
		if toOutput {
			_, err := io.Copy(cmd.OutOrStdout(), content)
			return err
		}
		target := args[1]
		if info, err := os.Stat(target); err == nil && info.IsDir() {
			target = filepath.Join(target, path.Base(args[0]))
		}
		if err := save(target, content); err != nil {
			return err
		}
		return show(t, cmd, entryOf(content.Info()), func(remoteEntry) string { return "" })
	})
}

// save replaces a regular file atomically, keeping its permissions. Anything
// else, such as a device, is written to as it is.
func save(name string, content io.Reader) error {
	if resolved, err := filepath.EvalSymlinks(name); err == nil {
		name = resolved
	}
	old, err := os.Stat(name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if old != nil && !old.Mode().IsRegular() {
		out, err := os.OpenFile(name, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = io.Copy(out, content)
		return cmp.Or(err, out.Close())
	}
	out, err := os.OpenFile(filepath.Join(filepath.Dir(name), ".fluidctl-"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", name, errors.Unwrap(err))
	}
	defer os.Remove(out.Name())
	if old != nil {
		err = out.Chmod(old.Mode().Perm())
	}
	if err == nil {
		_, err = io.Copy(out, content)
	}
	if err := cmp.Or(err, out.Sync(), out.Close()); err != nil {
		return err
	}
	return os.Rename(out.Name(), name)
}
