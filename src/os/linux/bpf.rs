//! An assembler for classic BPF, which needs no capability beyond `CAP_NET_ADMIN`.

use libc::{BPF_ABS, BPF_JA, BPF_JMP, BPF_K, BPF_LD, BPF_RET, sock_filter};

#[derive(Clone, Copy)]
pub struct BpfLabel(usize);

#[derive(Default)]
pub struct BpfAssembler {
    bpf_instructions: Vec<sock_filter>,
    /// The instruction index of each label.
    label_instruction_indices: Vec<usize>,
    /// The index of each jump instruction, and its target.
    unresolved_jumps: Vec<(usize, BpfLabel)>,
}

impl BpfAssembler {
    pub fn create_label(&mut self) -> BpfLabel {
        self.label_instruction_indices.push(0);
        BpfLabel(self.label_instruction_indices.len() - 1)
    }

    /// Binds `jump_label` to the next instruction. Every jump to `jump_label` must be emitted
    /// earlier, as BPF only jumps forwards.
    pub fn bind_label(&mut self, jump_label: BpfLabel) {
        self.label_instruction_indices[jump_label.0] = self.bpf_instructions.len();
    }

    pub fn emit_instruction(&mut self, bpf_opcode: u32, immediate_operand: u32) {
        self.emit_branch(bpf_opcode, immediate_operand, 0, 0);
    }

    fn emit_branch(
        &mut self,
        bpf_opcode: u32,
        immediate_operand: u32,
        jump_true_offset: u8,
        false_jump_offset: u8,
    ) {
        let bpf_opcode = bpf_opcode as u16;
        self.bpf_instructions.push(sock_filter {
            code: bpf_opcode,
            jt: jump_true_offset,
            jf: false_jump_offset,
            k: immediate_operand,
        });
    }

    /// Emits a load of a big-endian value of `load_size_flag` (`BPF_B`, `BPF_H` or `BPF_W`) into
    /// the accumulator.
    pub fn emit_load(&mut self, load_size_flag: u32, packet_offset: i32) {
        self.emit_instruction(
            BPF_LD | load_size_flag | BPF_ABS,
            packet_offset.cast_unsigned(),
        );
    }

    pub fn emit_return(&mut self, bpf_return_code: i32) {
        self.emit_instruction(BPF_RET | BPF_K, bpf_return_code.cast_unsigned());
    }

    pub fn emit_jump(&mut self, target_label: BpfLabel) {
        self.unresolved_jumps
            .push((self.bpf_instructions.len(), target_label));
        self.emit_instruction(BPF_JMP | BPF_JA, 0);
    }

    /// Emits a jump to `target_label` that is taken if `jump_condition` (`BPF_JEQ`, `BPF_JGE`,
    /// `BPF_JGT` or `BPF_JSET`) holds for `compared_value`. A conditional branch spans at most 255
    /// instructions, so the emitted branch only skips an unconditional jump.
    pub fn emit_jump_if(
        &mut self,
        jump_condition: u32,
        compared_value: u32,
        target_label: BpfLabel,
    ) {
        self.emit_branch(BPF_JMP | jump_condition | BPF_K, compared_value, 0, 1);
        self.emit_jump(target_label);
    }

    pub fn emit_jump_unless(
        &mut self,
        jump_condition: u32,
        compared_value: u32,
        target_label: BpfLabel,
    ) {
        self.emit_branch(BPF_JMP | jump_condition | BPF_K, compared_value, 1, 0);
        self.emit_jump(target_label);
    }

    pub fn finish(mut self) -> Vec<sock_filter> {
        for (jump_instruction_index, jump_label) in self.unresolved_jumps {
            self.bpf_instructions[jump_instruction_index].k =
                (self.label_instruction_indices[jump_label.0] - jump_instruction_index - 1) as u32;
        }
        self.bpf_instructions
    }
}
