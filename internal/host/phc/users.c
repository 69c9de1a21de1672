// SPDX-License-Identifier: MIT
/* Lists the character devices that other processes have open. /proc tells that
 * only to a process with CAP_SYS_PTRACE, which xdpntp does not keep.
 */

//go:build ignore

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#define FILE_TYPE_MASK 0170000
#define CHARACTER_DEVICE 0020000

char licence_string[] SEC("license") = "Dual MIT/GPL";

/* The kernel's structs. The loader finds these fields in them by name. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct inode {
	unsigned short i_mode;
	__u32 i_rdev;
};

struct file {
	struct inode *f_inode;
};

struct task_struct {
	int tgid;
	struct task_struct *group_leader;
	char comm[16];
};

struct bpf_iter_meta {
	struct seq_file *seq;
};

struct bpf_iter__task_file {
	struct bpf_iter_meta *meta;
	struct task_struct *task;
	struct file *file;
};
#pragma clang attribute pop

struct open_device {
	__u32 major, minor;
	__u8 program[16];
};

const struct open_device *export_open_device __attribute__((unused));

SEC("iter/task_file")
int list_devices(struct bpf_iter__task_file *ctx)
{
	struct task_struct *task = ctx->task;
	struct file *file = ctx->file;
	struct open_device found;

	if (!task || !file || task->tgid == (int)(bpf_get_current_pid_tgid() >> 32))
		return 0;
	if ((file->f_inode->i_mode & FILE_TYPE_MASK) != CHARACTER_DEVICE)
		return 0;
	found.major = file->f_inode->i_rdev >> 20;
	found.minor = file->f_inode->i_rdev & 0xfffff;
	for (unsigned int i = 0; i < sizeof(found.program); i++)
		found.program[i] = task->group_leader->comm[i];
	bpf_seq_write(ctx->meta->seq, &found, sizeof(found));
	return 0;
}
